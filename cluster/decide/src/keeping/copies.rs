//! Copies: each replica has all of the volume, under keys of its own.

use super::interface::Keeping;

pub struct Copies;

impl Keeping for Copies {
    fn describe(&self, wanted: u8) -> String {
        match wanted {
            1 => "1 copy".into(),
            copies => format!("{copies} copies"),
        }
    }
}
