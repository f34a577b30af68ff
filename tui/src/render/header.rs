//! The verdict, whatever casts doubt on it, the caption and the tabs.

use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use snapshot::{Outcome, State};

use super::pane::Pane;
use crate::app::App;
use crate::list::Tab;
use crate::model::is_empty;
use crate::text::{count, wrap};
use crate::theme::{self, BAD, BUSY, GOOD, WARN, faint};
use crate::verdict::Answer;

pub fn draw(pane: &mut Pane, app: &App) {
    let verdict = app.verdict();
    let (word, color) = match verdict.answer {
        Answer::Safe => ("✓ SAFE", GOOD),
        Answer::Unwatched => ("! UNWATCHED", WARN),
        Answer::Empty => ("· EMPTY", Color::Reset),
        Answer::Unproven => ("? UNPROVEN", WARN),
        Answer::Degraded => ("! DEGRADED", WARN),
        Answer::Damaged => ("! DAMAGED", BAD),
        Answer::AtRisk => ("▲ AT RISK", BAD),
        Answer::Lost => ("✗ LOST", BAD),
        Answer::Unknown => ("? UNKNOWN", WARN),
    };
    let badge = format!(" {word} ").fg(color).reversed().bold();
    pane.ends(
        vec![badge, " ".into(), verdict.reason.bold()].into(),
        faint("holdfast ").into(),
    );
    if let Some(failure) = &app.failure {
        let text = format!("✗ The catalog cannot be read; trying again: {failure}");
        let rows = wrap(&text, pane.width().saturating_sub(2)).len().min(2);
        pane.top(rows).paragraph(&text, Style::new().fg(BAD).bold());
    } else if app.loaded && app.is_stale() {
        pane.line(
            " ! The catalog is slow to answer; still waiting."
                .fg(WARN)
                .bold(),
        );
    } else if app.loaded {
        census(pane, app);
    }
    if let Some(caption) = &app.caption {
        let lines = wrap(caption, pane.width().saturating_sub(4));
        for (row, line) in lines.iter().take(3).enumerate() {
            let mark = if row == 0 { '»' } else { ' ' };
            pane.styled(
                format!(" {mark} {line}"),
                Style::new().fg(BUSY).reversed().bold(),
            );
        }
    }
    pane.skip(usize::from(pane.height() > 30));
    tabs(pane, app);
}

fn census(pane: &mut Pane, app: &App) {
    let snapshot = &app.model.snapshot;
    let mut line = Line::from(format!(" {}", count(snapshot.nodes.len(), "node")));
    for &state in State::ALL.iter().rev() {
        let nodes = snapshot
            .nodes
            .iter()
            .filter(|node| node.state == state && !is_empty(node));
        let ((mark, color), number) = (theme::mark(state), nodes.count());
        line.spans
            .extend((number > 0).then(|| format!("  {mark} {number} {state}").fg(color)));
    }
    let held = format!(
        "{}, {} ",
        count(snapshot.replicas.len(), "replica"),
        count(snapshot.auditors.len(), "auditor")
    );
    pane.ends(line, faint(held).into());
    if let Some(neglect) = app.model.neglect() {
        let hint = if snapshot.auditors.is_empty() {
            "; start one with `holdfast run`"
        } else {
            ""
        };
        pane.line(
            format!(" ! Damage may go unnoticed: {neglect}{hint}")
                .fg(WARN)
                .bold(),
        );
    }
}

fn tabs(pane: &mut Pane, app: &App) {
    let open = app
        .model
        .snapshot
        .incidents
        .iter()
        .filter(|incident| match incident.outcome {
            Outcome::Running => true,
            Outcome::Unresolved => !incident.acknowledged,
            Outcome::Resolved => false,
        });
    let open = open.count();
    let mut line = Line::default();
    for tab in Tab::ALL {
        let number = if tab == Tab::Incidents && open > 0 {
            format!(" ({open})")
        } else {
            String::new()
        };
        let title = format!(" {}{number} ", tab.title());
        line.spans.push(faint("─"));
        line.spans.push(if tab == app.tab {
            title.reversed().bold()
        } else {
            title.into()
        });
    }
    let (list, rows) = (app.list(), app.list().rows.len());
    let place = list
        .selected
        .map_or(rows.to_string(), |row| format!("{}/{rows}", row + 1));
    let order = format!(" {place}, {} ─", list.sort(app.tab).words());
    let room = pane.width().saturating_sub(line.width());
    let shown = app.detail.is_none() && order.chars().count() <= room;
    line.spans.push(faint(format!(
        "{:─>room$}",
        if shown { &*order } else { "" }
    )));
    pane.line(line);
}
