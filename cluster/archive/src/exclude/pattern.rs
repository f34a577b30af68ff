//! One pattern, matched as restic matches it: name by name, against an absolute path.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::str::{Chars, FromStr};

#[derive(Clone, Debug)]
pub struct Pattern {
    /// It begins with `!`, and takes back in what an earlier one has left out.
    pub(super) is_negated: bool,
    /// One that does not begin with a slash has `Part::AnyNames` first.
    parts: Vec<Part>,
}

#[derive(Clone, Debug)]
enum Part {
    /// `**`
    AnyNames,
    Name(Vec<Token>),
}

#[derive(Clone, Debug)]
enum Token {
    /// `*`
    AnyRun,
    /// One character that is in these ranges.
    OneOf(Vec<RangeInclusive<char>>),
    /// One that is not.
    NoneOf(Vec<RangeInclusive<char>>),
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Pattern, String> {
        let body = text.strip_prefix('!').unwrap_or(text);
        let mut names = Vec::new();
        for name in body.split('/').filter(|name| !matches!(*name, "" | ".")) {
            match names.last() {
                Some(&last) if name == ".." && last != ".." => drop(names.pop()),
                _ => names.push(name),
            }
        }

        let mut parts = Vec::new();
        if !body.starts_with('/') {
            parts.push(Part::AnyNames);

            // No path has this name, so a pattern that says nothing matches nothing.
            if names.is_empty() {
                names.push(".");
            }
        }
        for name in names {
            let part = if name == "**" {
                Some(Part::AnyNames)
            } else {
                tokens(name).map(Part::Name)
            };
            parts.push(part.ok_or_else(|| {
                format!("{text:?} is no pattern: it has a [ with no ], or ends in a \\; write \\[ for a bracket")
            })?);
        }
        Ok(Pattern {
            is_negated: text.starts_with('!'),
            parts,
        })
    }
}

fn tokens(name: &str) -> Option<Vec<Token>> {
    let mut rest = name.chars();
    let mut tokens = Vec::new();

    while let Some(next) = rest.next() {
        tokens.push(match next {
            '*' => Token::AnyRun,
            '?' => Token::NoneOf(Vec::new()),
            '[' if take(&mut rest, '^') => Token::NoneOf(ranges(&mut rest)?),
            '[' => Token::OneOf(ranges(&mut rest)?),
            '\\' => rest.next().map(just)?,
            plain => just(plain),
        });
    }
    Some(tokens)
}

fn just(character: char) -> Token {
    Token::OneOf(vec![character..=character])
}

/// Takes the next character if it is the `wanted` one.
fn take(rest: &mut Chars, wanted: char) -> bool {
    rest.as_str().starts_with(wanted) && rest.next().is_some()
}

/// Reads up to the closing bracket.
fn ranges(rest: &mut Chars) -> Option<Vec<RangeInclusive<char>>> {
    let character = |rest: &mut Chars| match rest.next()? {
        '\\' => rest.next(),
        '-' | ']' => None,
        plain => Some(plain),
    };

    let mut ranges = Vec::new();
    while ranges.is_empty() || !take(rest, ']') {
        let low = character(rest)?;
        let high = if take(rest, '-') {
            character(rest)?
        } else {
            low
        };
        ranges.push(low..=high);
    }
    Some(ranges)
}

/// Whether `items` are what `steps` describe. A step either `is_wild`, and stands for any run of items,
/// or `accepts` one. Only the last wild step is ever tried again, so no pattern takes long.
fn fits<S, I>(
    steps: &[&S],
    items: &[I],
    is_wild: impl Fn(&S) -> bool,
    accepts: impl Fn(&S, &I) -> bool,
) -> bool {
    let mut step = 0;
    let mut item = 0;
    let mut last_wild = None;

    while item < items.len() {
        match steps.get(step) {
            Some(wild) if is_wild(wild) => {
                step += 1;
                last_wild = Some((step, item));
            }
            Some(single) if accepts(single, &items[item]) => {
                step += 1;
                item += 1;
            }
            _ => {
                let Some((after_wild, swallowed)) = &mut last_wild else {
                    return false;
                };
                *swallowed += 1;
                step = *after_wild;
                item = *swallowed;
            }
        }
    }
    steps[step..].iter().all(|step| is_wild(step))
}

impl Pattern {
    /// Whether it matches the path with these `names`, or a folder above that.
    pub(super) fn matches(&self, names: &[Cow<str>]) -> bool {
        let parts = Vec::from_iter(self.parts.iter().chain([&Part::AnyNames]));
        let is_wild = |part: &Part| matches!(part, Part::AnyNames);
        fits(&parts, names, is_wild, |part, name| part.accepts(name))
    }
}

impl Part {
    fn accepts(&self, name: &str) -> bool {
        let Part::Name(tokens) = self else {
            return true;
        };

        let tokens = Vec::from_iter(tokens);
        let characters = Vec::from_iter(name.chars());
        fits(
            &tokens,
            &characters,
            |token| matches!(token, Token::AnyRun),
            Token::accepts,
        )
    }
}

impl Token {
    fn accepts(&self, character: &char) -> bool {
        match self {
            Token::AnyRun => true,
            Token::OneOf(ranges) => ranges.iter().any(|range| range.contains(character)),
            Token::NoneOf(ranges) => !ranges.iter().any(|range| range.contains(character)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_names_at_any_depth_unless_they_begin_with_a_slash() {
        let names = ["home", "me", "src", "a[1].tmp"].map(Cow::from);
        let matches = |text: &str| text.parse::<Pattern>().unwrap().matches(&names);

        for text in [
            "*.tmp",
            "src",
            "src/",
            "me/src",
            "/home/*/src",
            "/**/src",
            "home/**/me",
            "s?c",
            "[r-t]rc",
            "a\\[1].tmp",
            "./src",
            "/",
        ] {
            assert!(matches(text), "{text}");
        }
        for text in [
            "",
            "sr",
            "/src",
            "home/src",
            "*.TMP",
            "[^s]rc",
            "a[1].tmp",
            "{src,lib}",
            "home*src",
        ] {
            assert!(!matches(text), "{text}");
        }
        for text in ["[", "a[]", "a[b-]", "a\\"] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }
}
