//! Numbers and foreign text, made fit for a cell.

use std::time::Duration;

use snapshot::Time;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// Replaces what could move the cursor or turn the text around, so that it is seen to be there.
pub fn clean(text: &str) -> String {
    text.chars()
        .map(|c| if is_harmful(c) { '\u{fffd}' } else { c })
        .collect()
}

fn is_harmful(c: char) -> bool {
    let breaks_or_turns = matches!(
        c,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    c.is_control() || breaks_or_turns
}

/// Breaks at spaces, and inside a word that is longer than a line.
pub fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    let mut line = String::new();
    let mut used = 0;

    for word in clean(text).split_inclusive(' ') {
        let word_overflows = used + word.trim_end().width() > width;
        for (at, c) in word.chars().enumerate() {
            let cells = c.width().unwrap_or(0);
            let breaks_before_word = at == 0 && word_overflows;
            let breaks_in_word = c != ' ' && used + cells > width;
            if used > 0 && (breaks_before_word || breaks_in_word) {
                lines.push(line.trim_end().to_owned());
                line.clear();
                used = 0;
            }

            line.push(c);
            used += cells;
        }
    }

    lines.push(line);
    lines
}

pub fn span(span: Duration) -> String {
    match span.as_secs() {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

pub fn ago(now: Time, then: Option<Time>) -> String {
    match then {
        Some(then) => format!("{} ago", span(now.since(then))),
        None => "never".into(),
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

pub fn latency(ms: Option<f64>) -> String {
    match ms {
        Some(ms @ ..9.95) => format!("{ms:.1}ms"),
        Some(ms @ ..999.5) => format!("{ms:.0}ms"),
        Some(ms) => format!("{:.1}s", ms / 1000.0),
        None => "-".into(),
    }
}

/// Two decimals, but a rate that is not zero never reads as zero.
pub fn rate(rate: f64) -> String {
    if rate > 0.0 && rate < 0.005 {
        "<.01".into()
    } else {
        format!("{rate:.2}")
    }
}

/// "1 node", "2,000 nodes".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let digits = number.try_into().unwrap_or(u64::MAX).to_string();
    let groups = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy);
    let grouped = Vec::from_iter(groups).join(",");

    let plural = if digits == "1" { "" } else { "s" };
    format!("{grouped} {noun}{plural}")
}
