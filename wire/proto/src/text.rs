//! Text as people and other machines hand it over.

use std::sync::LazyLock;

use data_encoding::{Encoding, Specification};

/// Reads a small text file whatever editor saved it: UTF-8 or UTF-16, with or without a
/// byte-order mark, and with any line ending. Bytes that are neither become U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };

    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, _) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(to_unit).collect();
    String::from_utf16_lossy(&units)
}

/// Whether `c` takes no room on a screen, or changes how the text around it is shown.
fn is_invisible(c: char) -> bool {
    matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Makes text from a user or a node safe to show, by writing control characters as escapes.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || is_invisible(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Drops the space and the quotes that pasting leaves around a word.
pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c) || "\"'`“”‘’".contains(c))
}

/// Crockford's base 32, which reads either case and forgives O for 0 and I or L for 1.
static BASE32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = Specification::new();
    specification.symbols = "0123456789abcdefghjkmnpqrstvwxyz".into();
    specification.translate.from = "ABCDEFGHJKMNPQRSTVWXYZoOiIlL".into();
    specification.translate.to = "abcdefghjkmnpqrstvwxyz001111".into();

    specification
        .encoding()
        .expect("the alphabet has 32 different symbols")
});

/// Characters in a spelled key.
pub(crate) const SPELLED: usize = 56;

fn checksum(kind: &str, key: &[u8]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(kind.as_bytes());
    hasher.update(key);
    hasher.finalize().into()
}

/// A key with 24 bits of checksum, in characters that can be read aloud.
pub(crate) fn spell(kind: &str, key: &[u8; 32]) -> String {
    BASE32.encode(&[key, &checksum(kind, key)[..3]].concat())
}

/// The key that `text` spells, if its checksum is right.
pub(crate) fn unspell(kind: &str, text: &str) -> Option<[u8; 32]> {
    let bytes = BASE32.decode(text.as_bytes()).ok()?;
    let (key, check) = bytes.split_first_chunk()?;
    (check == &checksum(kind, key)[..3]).then_some(*key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_editors_file_reads_the_same() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
            Vec::from_iter(text.encode_utf16().flat_map(unit))
        };

        for text in ["# é\nb = 1\n", "\u{feff}# é\r\nb = 1\r\n", "# é\rb = 1\r"] {
            for bytes in [
                text.into(),
                utf16(text, u16::to_le_bytes),
                utf16(text, u16::to_be_bytes),
            ] {
                assert_eq!(decode(&bytes), "# é\nb = 1\n");
            }
        }
    }

    #[test]
    fn escape_codes_are_shown_and_not_obeyed() {
        assert_eq!(
            printable("a\x1b[2J\n\u{202e}写"),
            "a\\u{1b}[2J\\n\\u{202e}写"
        );
    }
}
