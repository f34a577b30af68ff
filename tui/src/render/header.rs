//! The verdict, whatever casts doubt on it, the caption and the tabs.

use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use snapshot::{Incident, Outcome, State};

use super::pane::Pane;
use crate::app::App;
use crate::list::Tab;
use crate::model::is_empty;
use crate::text::{count, wrap};
use crate::theme::{self, BAD, BUSY, GOOD, WARN, faint};
use crate::verdict::Answer;

pub fn draw(pane: &mut Pane, app: &App) {
    verdict(pane, app);

    if let Some(failure) = &app.failure {
        catalog_failure(pane, failure);
    } else if app.loaded && app.is_stale() {
        let text = " ! The catalog is slow to answer; still waiting.";
        pane.line(text.fg(WARN).bold());
    } else if app.loaded {
        census(pane, app);
        neglect(pane, app);
    }

    if let Some(text) = &app.caption {
        caption(pane, text);
    }

    pane.skip(usize::from(pane.height() > 30));
    tabs(pane, app);
}

fn verdict(pane: &mut Pane, app: &App) {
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
    let line = Line::from(vec![badge, " ".into(), verdict.reason.bold()]);
    pane.ends(line, faint("holdfast ").into());
}

fn catalog_failure(pane: &mut Pane, failure: &str) {
    let text = format!("✗ The catalog cannot be read; trying again: {failure}");
    let rows = wrap(&text, pane.width().saturating_sub(2)).len().min(2);

    pane.top(rows).paragraph(&text, Style::new().fg(BAD).bold());
}

fn census(pane: &mut Pane, app: &App) {
    let snapshot = &app.model.snapshot;

    let mut line = Line::from(format!(" {}", count(snapshot.nodes.len(), "node")));
    for &state in State::ALL.iter().rev() {
        let number = snapshot
            .nodes
            .iter()
            .filter(|node| node.state == state && !is_empty(node))
            .count();
        if number > 0 {
            let (mark, color) = theme::mark(state);
            line.push_span(format!("  {mark} {number} {state}").fg(color));
        }
    }

    let replicas = count(snapshot.replicas.len(), "replica");
    let auditors = count(snapshot.auditors.len(), "auditor");
    pane.ends(line, faint(format!("{replicas}, {auditors} ")).into());
}

fn neglect(pane: &mut Pane, app: &App) {
    let Some(neglect) = app.model.neglect() else {
        return;
    };

    let mut text = format!(" ! Damage may go unnoticed: {neglect}");
    if app.model.snapshot.auditors.is_empty() {
        text += "; start one with `holdfast run`";
    }
    pane.line(text.fg(WARN).bold());
}

fn caption(pane: &mut Pane, text: &str) {
    let style = Style::new().fg(BUSY).reversed().bold();
    let lines = wrap(text, pane.width().saturating_sub(4));

    for (row, line) in lines.iter().take(3).enumerate() {
        let mark = if row == 0 { '»' } else { ' ' };
        pane.styled(format!(" {mark} {line}"), style);
    }
}

fn tabs(pane: &mut Pane, app: &App) {
    let mut line = Line::default();
    for tab in Tab::ALL {
        line.push_span(faint("─"));
        line.push_span(tab_title(app, tab));
    }

    let room = pane.width().saturating_sub(line.width());
    let mut remark = place_and_order(app);
    if app.detail.is_some() || remark.chars().count() > room {
        remark.clear();
    }

    line.push_span(faint(format!("{remark:─>room$}")));
    pane.line(line);
}

fn tab_title(app: &App, tab: Tab) -> Span<'static> {
    let mut title = format!(" {} ", tab.title());
    if tab == Tab::Incidents {
        let incidents = &app.model.snapshot.incidents;
        let open = incidents.iter().filter(|it| is_open(it)).count();
        if open > 0 {
            title += &format!("({open}) ");
        }
    }

    if tab == app.tab {
        title.reversed().bold()
    } else {
        title.into()
    }
}

fn is_open(incident: &Incident) -> bool {
    match incident.outcome {
        Outcome::Running => true,
        Outcome::Unresolved => !incident.acknowledged,
        Outcome::Resolved => false,
    }
}

fn place_and_order(app: &App) -> String {
    let list = app.list();
    let rows = list.rows.len();
    let place = match list.selected {
        Some(row) => format!("{}/{rows}", row + 1),
        None => rows.to_string(),
    };

    format!(" {place}, {} ─", list.sort(app.tab).words())
}
