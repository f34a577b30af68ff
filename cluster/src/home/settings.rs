//! Reads settings as people write them, and says where and why one is wrong.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use common::{Bandwidth, Doing, Error, Result, likely};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, de};

use super::unknown_key;
use super::unknown_key::UnknownKey;

/// No config or key file is nearly this long.
const LONGEST: u64 = 1 << 20;

/// The bytes of a small file.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LONGEST).read_to_end(&mut bytes));
    read.map(|_| bytes)
        .doing(|| format!("read {}", path.display()))
}

/// Reads a TOML file. An error names the line, and never quotes it, since it may hold a secret.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = wire::text::decode(&read(path)?);
    let error = match toml::from_str(&text) {
        Ok(settings) => return Ok(settings),
        Err(error) => error,
    };

    let start = error.span().map_or(0, |span| span.start);
    let line = text
        .bytes()
        .take(start)
        .filter(|&byte| byte == b'\n')
        .count()
        + 1;
    let refusal =
        |message: &str| Error::refused(format!("{}, line {line}: {message}", path.display()));

    let Some(UnknownKey { key, known }) = unknown_key::find::<T>(&text) else {
        let hint = "a line is `key = value`; text, durations and sizes go in straight quotes, as \
                    in period = \"24h\"";
        return Err(refusal(error.message().trim()).hint(hint));
    };

    let is_in_a_section = text
        .lines()
        .take(line - 1)
        .any(|line| line.trim_start().starts_with('['));
    let hint = match likely(&key, known.iter().copied()) {
        Some(guess) => format!("did you mean {guess:?}?"),
        None if is_in_a_section => format!(
            "use one of: {}; a key of no section must come before the first [section]",
            known.join(", ")
        ),
        None => format!("use one of: {}", known.join(", ")),
    };
    Err(refusal(&format!("unknown key {key:?}")).hint(hint))
}

/// Reads "24h", "1h 30m", "1.5 days" and the like.
pub fn duration(text: &str) -> std::result::Result<Duration, String> {
    let text = text.trim();
    // To humantime a capital M is a month, which nobody who writes "30M" means.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(span) if span < Duration::from_millis(1) => {
            Err("a duration must be more than zero".into())
        }
        Ok(span) if span > Duration::from_secs(3660 * 86_400) => {
            Err("a duration must be under ten years".into())
        }
        Ok(span) => Ok(span),
        Err(_) if text.parse::<f64>().is_ok() => Err(format!(
            "{text} needs a unit, as in \"{text}s\" or \"{text}h\""
        )),
        Err(_) => Err(format!(
            "{text:?} is no duration; write one as \"90s\", \"30m\", \"24h\" or \"7d\""
        )),
    }
}

/// The same, or "0" or "off" for none.
pub fn duration_or_zero(text: &str) -> std::result::Result<Duration, String> {
    let word = text.trim().to_lowercase();
    if word == "off" || humantime::parse_duration(&word) == Ok(Duration::ZERO) {
        return Ok(Duration::ZERO);
    }
    duration(text)
}

/// Reads "500 MB", "1.5GiB" and plain bytes.
pub fn size(text: &str) -> std::result::Result<u64, String> {
    match text
        .trim()
        .parse::<bytesize::ByteSize>()
        .map(|size| size.as_u64())
    {
        Ok(bytes) if bytes < 1 << 62 => Ok(bytes),
        _ => Err(format!(
            "{text:?} is no size; write one as \"500MB\" or \"1.5GiB\""
        )),
    }
}

/// Reads a rate, "off", or a timetable of those.
pub fn bandwidth(text: &str) -> std::result::Result<Bandwidth, String> {
    Bandwidth::parse(text, rate)
}

/// Reads bytes a second: "10MB/s", "10 MiB", or in bits "80Mbit/s" and "80Mbps".
fn rate(text: &str) -> std::result::Result<u64, String> {
    let lower = text.trim().to_lowercase();
    let amount = lower.strip_suffix("/s").unwrap_or(&lower);
    let bits = amount
        .strip_suffix("bit")
        .or(amount.strip_suffix("bps").filter(|_| !text.contains('B')));
    let bytes = match bits {
        Some(bits) => size(bits).map(|bits| bits / 8),
        None => size(amount.strip_suffix("ps").unwrap_or(amount)),
    };

    match bytes {
        Ok(bytes) if bytes >= 10_000 => Ok(bytes),
        Ok(_) => {
            Err("a bandwidth limit must be at least 10 kB/s; leave it out for no limit".into())
        }
        Err(_) => Err(format!(
            "{text:?} is no bandwidth; write one as \"10MB/s\" or \"80Mbit/s\""
        )),
    }
}

/// Reads an address to listen on.
pub fn listen(text: &str) -> std::result::Result<SocketAddr, String> {
    let resolved = text
        .trim()
        .to_socket_addrs()
        .ok()
        .and_then(|mut all| all.next());
    resolved.ok_or_else(|| {
        format!(
            "{text:?} is no address to listen on; write one as \"127.0.0.1:7440\" or \"[::]:7440\""
        )
    })
}

/// Deserializes a list of strings, or one string, which `one` turns into a list.
pub fn one_or_many<'de, D: Deserializer<'de>>(
    from: D,
    one: impl FnOnce(String) -> Vec<String>,
) -> std::result::Result<Vec<String>, D::Error> {
    let text = |value: &toml::Value| value.as_str().map(|text| text.trim().to_owned());
    let all = match toml::Value::deserialize(from)? {
        toml::Value::Array(list) => list.iter().map(text).collect(),
        value => text(&value).map(one),
    };

    all.ok_or_else(|| {
        de::Error::custom("this takes text in quotes, or a list of such in square brackets")
    })
}

/// Deserializes a string or a number through `parse`.
pub fn parsed<'de, D: Deserializer<'de>, T, U: From<T>, E: Display>(
    from: D,
    parse: impl FnOnce(&str) -> std::result::Result<T, E>,
) -> std::result::Result<U, D::Error> {
    let text = match toml::Value::deserialize(from)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse(&text).map(U::from).map_err(de::Error::custom)
}

/// Defines a function for `#[serde(deserialize_with)]` that fills a `$type` or an option of one.
#[macro_export]
macro_rules! setting {
    ($name:ident, $type:ty, $parse:expr) => {
        fn $name<'de, D: serde::Deserializer<'de>, U: From<$type>>(
            from: D,
        ) -> ::std::result::Result<U, D::Error> {
            $crate::settings::parsed::<D, $type, U, _>(from, $parse)
        }
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_sizes_and_rates_read_as_written() {
        for (text, seconds) in [
            ("24h", 86_400),
            ("1h 30m", 5400),
            ("1.5 days", 129_600),
            (" 30M ", 1800),
            ("2 Hours", 7200),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for (text, bytes) in [
            ("1.5GiB", 3 << 29),
            ("500 mb", 500_000_000),
            ("4096", 4096),
            ("2T", 2_000_000_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["10MB/s", "10 MB", "80Mbit/s", "80 Mbps", "10MBps"] {
            assert_eq!(rate(text), Ok(10_000_000), "{text}");
        }
        assert!(
            ["24", "0s", "-1h", "soon", "99999y"]
                .iter()
                .all(|text| duration(text).is_err())
        );
        assert!(
            ["1,5GB", "-3MB", "lots", "1e99"]
                .iter()
                .all(|text| size(text).is_err())
        );
    }
}
