//! Incidents: the table, and the ladder of one that is running.

use std::time::Duration;

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use snapshot::{Incident, Outcome, Progress, Time};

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
        let on = incident
            .node
            .as_ref()
            .map(|node| format!(" on {node}"))
            .unwrap_or_default();
        pane.line(vec![
            " ↻ ".fg(BUSY),
            format!(
                "{} {} volume {}{on}",
                incident.task, incident.archive, incident.volume
            )
            .bold(),
            format!(": {}", incident.cause).into(),
        ]);
        work(pane, incident, app.model.snapshot.time);
    }
}

fn share(progress: &Progress) -> Option<f64> {
    (progress.total > 0).then(|| (progress.done as f64 / progress.total as f64).min(1.0))
}

/// Of this step or pass, at the pace so far.
fn time_left(incident: &Incident, at: Time) -> Option<String> {
    let (share, spent) = (share(&incident.progress)?, at.since(incident.step_started));
    let left =
        Duration::try_from_secs_f64((spent.as_secs_f64() * (1.0 - share) / share).ceil()).ok()?;
    (!left.is_zero()).then(|| format!("~{} left", span(left)))
}

/// Steps that are not needed are skipped, so only the present one is marked.
fn ladder(incident: &Incident) -> Line<'_> {
    let now = incident.progress.step.as_str();
    let mut steps = match (&*incident.task, now) {
        (_, "locate" | "patch") | ("mend", "download" | "certify") => {
            vec!["locate", "download", "patch", "certify"]
        }
        ("refill", _) => vec!["download", "decode", "extract", "precompute"],
        _ => vec!["download", "decode", "extract", "upload", "certify"],
    };
    if !now.is_empty() && !steps.contains(&now) {
        steps.insert(3, now);
    }
    let mut line = Line::default();
    for (at, step) in steps.into_iter().enumerate() {
        line.spans.push(faint(if at == 0 { "   " } else { " › " }));
        line.spans.push(if step == now {
            format!("[{step}]").fg(BUSY).bold()
        } else {
            faint(step)
        });
    }
    line
}

fn tally(progress: &Progress) -> Option<String> {
    let (votes, corrections) = (
        count(progress.votes, "vote"),
        count(progress.corrections, "correction"),
    );
    (progress.pass > 0 || progress.votes > 0)
        .then(|| format!("pass {}, {votes}, {corrections}", progress.pass))
}

fn work(pane: &mut Pane, incident: &Incident, at: Time) {
    let (progress, mut steps, mut line) = (&incident.progress, ladder(incident), Line::from("   "));
    match share(progress) {
        Some(share) => {
            steps
                .spans
                .push(format!("   {} of {}", size(progress.done), size(progress.total)).into());
            line.spans.extend(gauge::bar(share, pane.width() / 6, BUSY));
            line.spans
                .push(format!(" {:.0}%", (share * 100.0).floor()).into());
            line.spans
                .extend(time_left(incident, at).map(|left| format!(", {left}").into()));
        }
        None => line
            .spans
            .push(format!("{} in this step", span(at.since(incident.step_started))).into()),
    }
    line.spans
        .extend(tally(progress).map(|tally| format!("  {tally}").bold()));
    pane.line(steps);
    pane.line(line);
}

pub fn draw(pane: &mut Pane, app: &App) {
    let (list, snapshot) = (app.list(), &app.model.snapshot);
    if let Some(item) = list.item().or(list.rows.first().copied()) {
        let rows = (pane.height() / 2).min(8);
        card(&mut pane.bottom(rows), app, &snapshot.incidents[item]);
    }
    let columns = [
        Column("outcome", 12, 12, 0),
        Column("archive", 9, if pane.width() < 100 { 10 } else { 20 }, 0),
        Column("vol", 3, 3, 100),
        Column("node", 8, if pane.width() < 100 { 8 } else { 16 }, 0),
        Column("task", 7, 7, 60),
        Column("began", 8, 8, 70),
        Column("step or result", 18, 200, 0),
    ];
    Table::begin(pane, &columns).list(pane, list, "There have been no incidents.", |item| {
        let incident = &snapshot.incidents[item];
        let mut words = vec![incident.summary.clone()];
        if incident.outcome == Outcome::Running {
            let percent =
                share(&incident.progress).map(|share| format!(" {:.0}%", (share * 100.0).floor()));
            words = vec![incident.progress.step.clone() + &percent.unwrap_or_default()];
            words.extend(
                time_left(incident, snapshot.time)
                    .into_iter()
                    .chain(tally(&incident.progress)),
            );
        }
        vec![
            theme::outcome(incident.outcome).into(),
            incident.archive.as_str().bold().into(),
            incident.volume.to_string().into(),
            incident.node.as_deref().unwrap_or("-").into(),
            incident.task.as_str().into(),
            ago(app.now, Some(incident.started)).into(),
            vec![
                faint(if incident.acknowledged { "(ack) " } else { "" }),
                words.join(", ").into(),
            ]
            .into(),
        ]
    });
}

fn card(pane: &mut Pane, app: &App, incident: &Incident) {
    let title = format!(
        "{} {} volume {}",
        incident.task, incident.archive, incident.volume
    );
    let took = incident
        .ended
        .map(|ended| format!(", took {}", span(ended.since(incident.started))));
    pane.rule(
        &title,
        &format!("began {}{}", incident.started, took.unwrap_or_default()),
    );
    pane.paragraph(&format!("Cause: {}", incident.cause), Style::new());
    if incident.outcome == Outcome::Running {
        return work(pane, incident, app.model.snapshot.time);
    }
    pane.paragraph(&format!("Result: {}", incident.summary), Style::new());
    if let Some(method) = &incident.method {
        let tally = tally(&incident.progress)
            .map(|tally| format!("; {tally}"))
            .unwrap_or_default();
        pane.paragraph(&format!("Hardest step: {method}{tally}"), Style::new());
    }
}
