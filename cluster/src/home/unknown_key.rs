//! Finds the key for which a TOML file was refused, if it was refused for one.
//!
//! The `toml` crate's errors are only text. So the file is read once more, through a deserializer
//! whose error keeps what serde says about a field that it does not know.

use std::fmt;
use std::fmt::Display;

use serde::de;
use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, IntoDeserializer, Visitor};

#[derive(Debug)]
pub(super) struct UnknownKey {
    pub(super) key: String,
    pub(super) known: &'static [&'static str],
}

/// `None` unless an unknown key is the first thing that is wrong with `text`.
pub(super) fn find<T: DeserializeOwned>(text: &str) -> Option<UnknownKey> {
    let table = toml::from_str(text).ok()?;
    match T::deserialize(Probe(toml::Value::Table(table))) {
        Err(Misfit::Key(unknown)) => Some(unknown),
        Ok(_) | Err(Misfit::Other) => None,
    }
}

#[derive(Debug)]
enum Misfit {
    Key(UnknownKey),
    Other,
}

impl Display for Misfit {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

impl std::error::Error for Misfit {}

impl de::Error for Misfit {
    fn custom<T: Display>(_: T) -> Misfit {
        Misfit::Other
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Misfit {
        Misfit::Key(UnknownKey {
            key: key.to_owned(),
            known,
        })
    }
}

struct Probe(toml::Value);

impl<'de> Deserializer<'de> for Probe {
    type Error = Misfit;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Misfit> {
        match self.0 {
            toml::Value::String(text) => visitor.visit_string(text),
            toml::Value::Integer(number) => visitor.visit_i64(number),
            toml::Value::Float(number) => visitor.visit_f64(number),
            toml::Value::Boolean(flag) => visitor.visit_bool(flag),
            toml::Value::Datetime(_) => Err(Misfit::Other),
            toml::Value::Array(list) => {
                visitor.visit_seq(SeqDeserializer::new(list.into_iter().map(Probe)))
            }
            toml::Value::Table(table) => {
                let entries = table.into_iter().map(|(key, value)| (key, Probe(value)));
                visitor.visit_map(MapDeserializer::new(entries))
            }
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Misfit> {
        visitor.visit_some(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl IntoDeserializer<'_, Misfit> for Probe {
    type Deserializer = Probe;

    fn into_deserializer(self) -> Probe {
        self
    }
}
