//! Marks and colours. Only the terminal's own palette is used, on its own background, so that a
//! light theme works like a dark one. Every state has a mark of its own beside its colour.

use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Span;
use snapshot::{ArchiveState, Level, Node, Outcome, State};

use crate::model::is_empty;

pub const GOOD: Color = Color::Green;
pub const WARN: Color = Color::Yellow;
pub const BAD: Color = Color::Red;
pub const BUSY: Color = Color::Cyan;

pub fn faint<'a>(text: impl Into<String>) -> Span<'a> {
    Span::styled(text.into(), Style::new().dim())
}

fn marked((mark, color): (char, Color), word: &str) -> Span<'static> {
    format!("{mark} {word}").fg(color)
}

pub fn mark(state: State) -> (char, Color) {
    match state {
        State::Healthy => ('✓', GOOD),
        State::Unproven => ('?', Color::Reset),
        State::Unreachable => ('⊘', WARN),
        State::Suspect => ('!', WARN),
        State::Repairing => ('↻', BUSY),
        State::Failed => ('✗', BAD),
    }
}

pub fn state(state: State) -> Span<'static> {
    marked(mark(state), state.word())
}

pub fn node(node: &Node) -> Span<'static> {
    match node.state {
        _ if is_empty(node) => faint("· empty"),
        State::Healthy | State::Unproven if !node.surveyed => marked(('?', WARN), "unsurveyed"),
        other => state(other),
    }
}

pub fn archive(state: ArchiveState) -> Span<'static> {
    let mark = match state {
        ArchiveState::Safe => ('✓', GOOD),
        ArchiveState::Degraded => ('!', WARN),
        ArchiveState::AtRisk => ('▲', BAD),
        ArchiveState::Lost => ('✗', BAD),
    };
    marked(mark, state.word())
}

pub fn outcome(outcome: Outcome) -> Span<'static> {
    let mark = match outcome {
        Outcome::Running => ('↻', BUSY),
        Outcome::Resolved => ('✓', GOOD),
        Outcome::Unresolved => ('✗', BAD),
    };
    marked(mark, outcome.word())
}

pub fn level(level: Level) -> Span<'static> {
    match level {
        Level::Info => faint("·"),
        Level::Warning => "!".fg(WARN).bold(),
        Level::Critical => "✗".fg(BAD).bold(),
    }
}
