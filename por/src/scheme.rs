//! The schemes. Each is an inner code and a check, over the one outer code.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::check::{Check, Precomputed, Tags};
use crate::inner::{Combination, Inner, Symbol};
use crate::keys::Key;
use crate::outer::Geometry;
use crate::product::Product;
use crate::shape::Shape;

/// How a replica is challenged and how its answers are checked. It is stored by its name.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Scheme(&'static Recipe);

struct Recipe {
    name: &'static str,
    inner: InnerKind,
    check: CheckKind,
}

#[derive(Clone, Copy)]
enum InnerKind {
    Combination(usize),
    Symbol(u8),
}

#[derive(Clone, Copy, PartialEq)]
enum CheckKind {
    Tags,
    Precomputed,
}

static RECIPES: [Recipe; 2] = [
    Recipe { name: "sw", inner: InnerKind::Combination(32), check: CheckKind::Tags },
    Recipe { name: "bjo", inner: InnerKind::Symbol(2), check: CheckKind::Precomputed },
];

impl Scheme {
    pub const SW: Scheme = Scheme(&RECIPES[0]);
    pub const BJO: Scheme = Scheme(&RECIPES[1]);

    pub fn all() -> impl Iterator<Item = Scheme> {
        RECIPES.iter().map(Scheme)
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// The largest ε at which extraction is guaranteed.
    pub fn limit(self, geometry: Geometry) -> f64 {
        self.inner().limit(geometry)
    }

    /// Whether each block can be checked by itself, so that damage can be located.
    pub fn is_tagged(self) -> bool {
        self.0.check == CheckKind::Tags
    }

    /// Whether audits spend answers that were computed in advance.
    pub fn is_precomputed(self) -> bool {
        self.0.check == CheckKind::Precomputed
    }

    pub fn shape(self, geometry: Geometry) -> Shape {
        Shape {
            data_blocks: geometry.data_blocks() as u32,
            parity_blocks: geometry.parity_blocks() as u32,
            tag_bytes: if self.is_tagged() { Tags::BYTES } else { 0 },
        }
    }

    pub(crate) fn inner(self) -> Box<dyn Inner> {
        match self.0.inner {
            InnerKind::Combination(weight) => Box::new(Combination { weight }),
            InnerKind::Symbol(code) => {
                let product = Product::from_table(code).expect("recipes name codes of Table 1");
                Box::new(Symbol { code, product })
            }
        }
    }

    pub(crate) fn check(self, key: &Key, shape: Shape) -> Box<dyn Check> {
        match self.0.check {
            CheckKind::Tags => Box::new(Tags::new(key, shape)),
            CheckKind::Precomputed => Box::new(Precomputed::new(key)),
        }
    }
}

impl PartialEq for Scheme {
    fn eq(&self, other: &Scheme) -> bool {
        self.name() == other.name()
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Debug for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Scheme {
    type Err = String;

    fn from_str(name: &str) -> Result<Scheme, String> {
        Scheme::all().find(|scheme| scheme.name().eq_ignore_ascii_case(name.trim())).ok_or_else(
            || {
                let names: Vec<&str> = Scheme::all().map(Scheme::name).collect();
                format!("there is no scheme {name:?}; choose from {}", names.join(", "))
            },
        )
    }
}

impl From<Scheme> for String {
    fn from(scheme: Scheme) -> String {
        scheme.name().to_owned()
    }
}

impl TryFrom<String> for Scheme {
    type Error = String;

    fn try_from(name: String) -> Result<Scheme, String> {
        name.parse()
    }
}
