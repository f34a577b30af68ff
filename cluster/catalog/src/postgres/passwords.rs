//! `~/.pgpass`, whose lines are `HOST:PORT:DATABASE:USER:PASSWORD`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// The password of the first line that fits the host, the port, the database and the user.
pub(super) fn look_up(path: &Path, wanted: [&str; 4]) -> Option<String> {
    if path.metadata().ok()?.permissions().mode() & 0o077 != 0 {
        tracing::warn!(
            "{0} is not used, since others can read it; run `chmod 600 {0}`",
            path.display()
        );
        return None;
    }

    let text = proto::text::decode(&std::fs::read(path).ok()?);
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .find_map(|line| password_in(line, wanted))
}

fn password_in(line: &str, wanted: [&str; 4]) -> Option<String> {
    let fields = fields(line);
    let fits = fields
        .iter()
        .zip(wanted)
        .all(|(field, wanted)| field == "*" || field == wanted);
    fields.into_iter().nth(wanted.len()).filter(|_| fits)
}

/// A backslash takes the next character as it is.
fn fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();

    let mut characters = line.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.push(characters.next().unwrap_or('\\')),
            ':' => fields.push(std::mem::take(&mut field)),
            _ => field.push(character),
        }
    }

    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_line_fits_by_each_field_or_a_star() {
        let find = |line| super::password_in(line, ["::1", "5432", "db", "me"]);

        assert_eq!(find(r"\:\:1:*:db:me:a\:b\\").unwrap(), r"a:b\");
        assert_eq!(find("*:5433:*:*:other"), None);
        assert_eq!(find("*:*:*:*"), None);
    }
}
