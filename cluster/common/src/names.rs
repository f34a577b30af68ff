//! The names that users give to nodes, providers and archives.

use crate::error::{Error, Result};

/// Refuses a name that could not be typed, shown or listed.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    let fault = if name.is_empty() || name.len() > 200 {
        "be 1 to 200 bytes long"
    } else if name != proto::text::printable(name) {
        "have no control characters"
    } else if name != name.trim() {
        "not begin or end with a space"
    } else if what == "node" && name.contains([',', ':']) {
        "have no comma and no colon"
    } else {
        return Ok(());
    };
    Err(Error::usage(format!("{name:?} cannot be the name of this {what}"))
        .hint(format!("a name must {fault}")))
}

/// The one of `choices` that `word` was probably meant to be.
pub fn likely<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase().replace(['-', ' '], "_");
    let scored = choices
        .into_iter()
        .map(|choice| (strsim::jaro_winkler(&word, &choice.to_lowercase()), choice));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, choice)| choice)
}
