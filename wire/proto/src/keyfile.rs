//! The text file that holds a key. It can be printed, and typed in again.

use por::Key;
use zeroize::Zeroizing;

use crate::text;

const LABEL: &str = "holdfast-key-";
const VERSION: char = '1';

/// Why a key file cannot be read. No message quotes the file.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(
        "it does not begin with \"{LABEL}{VERSION}\", so it is no Holdfast key or has a typo there"
    )]
    NotAKey,
    #[error("it is of a later version, or has a typo in \"{LABEL}{VERSION}\"")]
    Version,
    #[error("it has a typo: there are {0} characters in the key, and there should be 56")]
    Length(usize),
    #[error("it has a typo: the key does not match its checksum")]
    Checksum,
}

/// The file's text, below a `comment`.
pub fn write(key: &Key, comment: &str) -> Zeroizing<String> {
    let spelled = Zeroizing::new(text::spell(LABEL, key.expose()).to_uppercase());
    let mut file: String = comment.lines().map(|line| format!("# {line}\n")).collect();
    file += &format!("{LABEL}{VERSION}");

    for (index, c) in spelled.chars().enumerate() {
        if index % 4 == 0 {
            file.push(' ');
        }
        file.push(c);
    }

    file.push('\n');
    Zeroizing::new(file)
}

/// The letters and digits outside comments, in lower case.
fn significant_characters(file: &str) -> Zeroizing<String> {
    let characters = file
        .lines()
        .filter_map(|line| line.split('#').next())
        .flat_map(str::chars)
        .filter(|c| c.is_alphanumeric())
        .map(|c| c.to_ascii_lowercase());
    Zeroizing::new(characters.collect())
}

/// Reads a key. Comments, case, spacing, punctuation and line breaks do not matter.
pub fn read(bytes: &[u8]) -> Result<Key, Error> {
    let file = Zeroizing::new(text::decode(bytes));
    let typed = significant_characters(&file);

    let spelled = match typed.strip_prefix("holdfastkey") {
        Some(rest) => rest
            .strip_prefix([VERSION, 'l', 'i'])
            .ok_or(Error::Version)?,
        None if typed.len() == text::SPELLED => &typed,
        None => return Err(Error::NotAKey),
    };

    let length = spelled.chars().count();
    if length != text::SPELLED {
        return Err(Error::Length(length));
    }

    let key = text::unspell(LABEL, spelled).ok_or(Error::Checksum)?;
    Ok(Key::new(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retyped_key_is_the_same_key() {
        let file = write(&Key::new([7; 32]), "Keep this.");
        let line = file.lines().last().unwrap();
        let (label, groups) = line.split_once(' ').unwrap();
        let forms = [
            file.to_lowercase(),
            file.to_uppercase().replace('\n', "\r\n"),
            format!(
                "\u{feff}  {label}\n\n{}",
                groups.replace(' ', "-").replace('0', "O").replace('1', "l")
            ),
            groups.replace(' ', ""),
        ];

        for form in forms {
            assert_eq!(read(form.as_bytes()).unwrap().expose(), &[7; 32]);
        }
    }

    #[test]
    fn every_slip_of_one_character_is_called_a_typo() {
        let file = write(&Key::new([7; 32]), "");
        for at in (0..file.len()).filter(|&at| file.as_bytes()[at].is_ascii_alphanumeric()) {
            let other = if &file[at..=at] == "X" { "Y" } else { "X" };
            for slip in [other, "", "QQ"] {
                let typed = [&file[..at], slip, &file[at + 1..]].concat();
                let error = read(typed.as_bytes()).unwrap_err();
                assert!(error.to_string().contains("typo"), "{typed}");
            }
        }
    }
}
