//! The names that users give to nodes, providers and archives.

use crate::error::{Error, Result};

/// How alike two words must be for one to pass as a slip for the other.
const LIKENESS: f64 = 0.8;

/// What a name is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Named {
    Node,
    Provider,
    Archive,
}

/// Refuses a name that could not be typed, shown or listed.
pub fn check_name(named: Named, name: &str) -> Result<()> {
    let rule = if name.is_empty() || name.len() > 200 {
        "be 1 to 200 bytes long"
    } else if name != proto::text::printable(name) {
        "have no control characters"
    } else if name != name.trim() {
        "not begin or end with a space"
    } else if named == Named::Node && name.contains([',', ':']) {
        "have no comma and no colon"
    } else {
        return Ok(());
    };

    let what = match named {
        Named::Node => "node",
        Named::Provider => "provider",
        Named::Archive => "archive",
    };
    Err(
        Error::usage(format!("{name:?} cannot be the name of this {what}"))
            .hint(format!("a name must {rule}")),
    )
}

/// The one of `choices` that `word` was probably meant to be.
pub fn likely<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase().replace(['-', ' '], "_");
    let likeness = |choice: &str| strsim::jaro_winkler(&word, &choice.to_lowercase());

    choices
        .into_iter()
        .filter(|choice| likeness(choice) > LIKENESS)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// The first few of many paths, fit to be shown.
pub fn some_paths<'a>(paths: impl IntoIterator<Item = &'a [u8]>) -> String {
    const SHOWN: usize = 5;

    let mut paths = paths.into_iter();
    let shown = paths
        .by_ref()
        .take(SHOWN)
        .map(|path| proto::text::printable(&String::from_utf8_lossy(path)));
    let shown = Vec::from_iter(shown).join(", ");
    match paths.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
