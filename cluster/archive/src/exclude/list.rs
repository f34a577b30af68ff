//! Reads a file of patterns, one on a line.

use std::path::Path;

use common::{Doing, Error, Result};

use super::pattern::Pattern;

/// Blank lines, lines that begin with `#`, and spaces around a pattern are ignored.
pub fn read_list(path: &Path) -> Result<Vec<Pattern>> {
    let bytes = std::fs::read(path).doing(|| format!("read {}", path.display()))?;
    let text = proto::text::decode(&bytes).replace("\r\n", "\n");

    let mut patterns = Vec::new();
    for (number, line) in (1..).zip(text.split(['\n', '\r']).map(str::trim)) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }

        let refusal = |why: String| {
            Error::usage(format!("{}, line {number}: {why}", path.display())).hint(
                "write one pattern on a line, such as *.tmp or $HOME/.cache; $$ is a dollar sign",
            )
        };
        let expanded = expand(line, |name| std::env::var(name).ok()).map_err(refusal)?;
        patterns.push(expanded.parse().map_err(refusal)?);
    }
    Ok(patterns)
}

/// Fills in `$NAME` and `${NAME}`. One that is not set is an error: under cron, `$WORK/*` would
/// otherwise become `/*`, and leave everything out.
fn expand(
    line: &str,
    variable: impl Fn(&str) -> Option<String>,
) -> std::result::Result<String, String> {
    let mut expanded = String::new();
    let mut rest = line;

    while let Some((before, after)) = rest.split_once('$') {
        expanded += before;

        let braced = after
            .strip_prefix('{')
            .and_then(|inside| inside.split_once('}'));
        let end = after.find(|next: char| !next.is_ascii_alphanumeric() && next != '_');
        let (name, after_name) = braced.unwrap_or(after.split_at(end.unwrap_or(after.len())));

        if name.is_empty() {
            expanded.push('$');
            rest = after.strip_prefix('$').unwrap_or(after);
        } else {
            expanded += &variable(name).ok_or(format!("the variable {name} is not set"))?;
            rest = after_name;
        }
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_filled_in_and_one_that_is_not_set_is_refused() {
        let expand = |line| expand(line, |name| (name == "HOME").then(|| "/h".to_owned()));

        assert_eq!(expand("$HOME/a${HOME}b").unwrap(), "/h/a/hb");
        assert_eq!(expand("$$HOME/~$*/a$").unwrap(), "$HOME/~$*/a$");
        assert!(expand("$WORK/*").is_err());
    }
}
