//! Incidents: the table, and the ladder of one that is running.

use std::time::Duration;

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use snapshot::{Incident, Outcome, Progress, Stage, TaskKind, Time};

use super::gauge;
use super::pane::Pane;
use super::table::{Column, Table};
use crate::app::App;
use crate::text::{ago, count, size, span};
use crate::theme::{self, BUSY, faint};

/// The lines that a running incident takes on the first screen.
const CARD: usize = 3;

fn running(app: &App) -> impl Iterator<Item = &Incident> {
    app.model
        .snapshot
        .incidents
        .iter()
        .filter(|incident| incident.outcome == Outcome::Running)
}

pub fn summary_height(app: &App, most: usize) -> usize {
    match running(app).count().min(most.saturating_sub(1) / CARD) {
        0 => 0,
        cards => 1 + cards * CARD,
    }
}

pub fn summary(pane: &mut Pane, app: &App) {
    pane.rule("Incidents", &format!("{} running", running(app).count()));

    for incident in running(app).take(pane.height() / CARD) {
        let mut title = title(incident);
        if let Some(node) = &incident.node {
            title += &format!(" on {node}");
        }

        let cause = format!(": {}", incident.cause);
        pane.line(vec![" ↻ ".fg(BUSY), title.bold(), cause.into()]);
        work(pane, incident, app.model.snapshot.time);
    }
}

fn title(incident: &Incident) -> String {
    format!(
        "{} {} volume {}",
        incident.task, incident.archive, incident.volume
    )
}

fn percent(share: f64) -> String {
    format!("{:.0}%", (share * 100.0).floor())
}

fn share(progress: &Progress) -> Option<f64> {
    (progress.total > 0).then(|| (progress.done as f64 / progress.total as f64).min(1.0))
}

/// Of this step or pass, at the pace so far.
fn time_left(incident: &Incident, at: Time) -> Option<String> {
    let share = share(&incident.progress)?;
    let spent = at.since(incident.step_started).as_secs_f64();

    let seconds = (spent * (1.0 - share) / share).ceil();
    let left = Duration::try_from_secs_f64(seconds).ok()?;
    (!left.is_zero()).then(|| format!("~{} left", span(left)))
}

/// Steps that are not needed are skipped, so only the present one is marked.
fn ladder(incident: &Incident) -> Line<'_> {
    use Stage::{Certify, Decode, Download, Extract, Locate, Patch, Precompute, Upload};

    let now = &incident.progress.step;
    let mut steps: Vec<&Stage> = match (&incident.task, now) {
        (_, Locate | Patch) | (TaskKind::Mend, Download | Certify) => {
            vec![&Locate, &Download, &Patch, &Certify]
        }
        (TaskKind::Refill, _) => vec![&Download, &Decode, &Extract, &Precompute],
        _ => vec![&Download, &Decode, &Extract, &Upload, &Certify],
    };
    if *now != Stage::default() && !steps.contains(&now) {
        steps.insert(3, now);
    }

    let mut line = Line::default();
    for (at, step) in steps.into_iter().enumerate() {
        line.push_span(faint(if at == 0 { "   " } else { " › " }));
        if step == now {
            line.push_span(format!("[{step}]").fg(BUSY).bold());
        } else {
            line.push_span(faint(step.word()));
        }
    }
    line
}

fn tally(progress: &Progress) -> Option<String> {
    if progress.pass == 0 && progress.votes == 0 {
        return None;
    }

    let votes = count(progress.votes, "vote");
    let corrections = count(progress.corrections, "correction");
    Some(format!("pass {}, {votes}, {corrections}", progress.pass))
}

/// Two lines: the ladder, and how far its present step is.
fn work(pane: &mut Pane, incident: &Incident, at: Time) {
    let progress = &incident.progress;
    let mut steps = ladder(incident);
    let mut line = Line::from("   ");

    if let Some(share) = share(progress) {
        let done = size(progress.done);
        steps.push_span(format!("   {done} of {}", size(progress.total)));

        line.spans.extend(gauge::bar(share, pane.width() / 6, BUSY));
        line.push_span(format!(" {}", percent(share)));
        if let Some(left) = time_left(incident, at) {
            line.push_span(format!(", {left}"));
        }
    } else {
        let spent = span(at.since(incident.step_started));
        line.push_span(format!("{spent} in this step"));
    }
    if let Some(tally) = tally(progress) {
        line.push_span(format!("  {tally}").bold());
    }

    pane.line(steps);
    pane.line(line);
}

pub fn draw(pane: &mut Pane, app: &App) {
    let list = app.list();
    let incidents = &app.model.snapshot.incidents;

    if let Some(item) = list.item_or_first() {
        let rows = (pane.height() / 2).min(8);
        card(&mut pane.bottom(rows), app, &incidents[item]);
    }

    let is_narrow = pane.width() < 100;
    let archive_width = if is_narrow { 10 } else { 20 };
    let node_width = if is_narrow { 8 } else { 16 };
    let columns = [
        Column::fixed("outcome", 12),
        Column::growing("archive", 9..=archive_width),
        Column::fixed("vol", 3).shown_from(100),
        Column::growing("node", 8..=node_width),
        Column::fixed("task", 7).shown_from(60),
        Column::fixed("began", 8).shown_from(70),
        Column::growing("step or result", 18..=200),
    ];

    let none = "There have been no incidents.";
    let table = Table::begin(pane, &columns);
    table.list(pane, list, none, |item| row(app, &incidents[item]));
}

fn row<'a>(app: &App, incident: &'a Incident) -> Vec<Line<'a>> {
    let acknowledged = faint(if incident.acknowledged { "(ack) " } else { "" });
    let step_or_result = match incident.outcome {
        Outcome::Running => present_step(incident, app.model.snapshot.time),
        Outcome::Resolved | Outcome::Unresolved => incident.summary.clone(),
    };

    vec![
        theme::outcome(incident.outcome).into(),
        incident.archive.as_str().bold().into(),
        incident.volume.to_string().into(),
        incident.node.as_deref().unwrap_or("-").into(),
        incident.task.word().into(),
        ago(app.now, Some(incident.started)).into(),
        vec![acknowledged, step_or_result.into()].into(),
    ]
}

fn present_step(incident: &Incident, at: Time) -> String {
    let mut step = incident.progress.step.to_string();
    if let Some(share) = share(&incident.progress) {
        step += &format!(" {}", percent(share));
    }

    let mut parts = vec![step];
    parts.extend(time_left(incident, at));
    parts.extend(tally(&incident.progress));
    parts.join(", ")
}

fn card(pane: &mut Pane, app: &App, incident: &Incident) {
    let mut timing = format!("began {}", incident.started);
    if let Some(ended) = incident.ended {
        timing += &format!(", took {}", span(ended.since(incident.started)));
    }
    pane.rule(&title(incident), &timing);
    pane.paragraph(&format!("Cause: {}", incident.cause), Style::new());

    if incident.outcome == Outcome::Running {
        return work(pane, incident, app.model.snapshot.time);
    }

    pane.paragraph(&format!("Result: {}", incident.summary), Style::new());
    if let Some(method) = &incident.method {
        let mut text = format!("Hardest step: {method}");
        if let Some(tally) = tally(&incident.progress) {
            text += &format!("; {tally}");
        }
        pane.paragraph(&text, Style::new());
    }
}
