//! The report as one HTML page that needs nothing else: no script, font or image.

mod plot;

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use plot::TimeAxis;
use snapshot::report::{Drill, Proof, Report, Scrub};
use snapshot::{Archive, ArchiveState, Incident, Outcome, Time};

const STYLE: &str = include_str!("style.css");
const METHOD: &str = "Each replica is challenged at secret, random moments to show that it holds randomly chosen \
     blocks. ε is the share of challenges that it fails. A round of challenges ends in a \
     certificate, which says that ε is below the stated bound, so that all of the data can be \
     recovered from that replica; or it condemns the replica. The confidence is the chance, in \
     each round, that a replica past the bound is not certified. A certificate does not say that \
     no block is damaged; a scrub does. A drill restores a version, verifies it and keeps nothing. \
     Plots show the estimate of ε as a line, its 95% confidence sequence as \
     a band, and as a dashed line the limit up to which recovery is guaranteed. Times are in UTC. \
     The figures come from the owner's own catalog.";

pub fn html(report: &Report) -> String {
    let since = when(report.since);
    let until = when(report.until);
    let generated = when(report.generated);
    let owner = escape(&report.owner);

    let figures = figures(report);
    let providers = providers(report);
    let archives = archives(report);
    let incidents = table(
        ["Began", "Archive", "Cause", "What was done", "Outcome"],
        report.incidents.iter().map(incident_row),
    );
    let drills = table(
        ["Began", "Archive", "Restored", "Took", "Outcome"],
        report.drills.iter().map(drill_row),
    );
    let scrubs = table(
        ["Archive", "Volume", "Node", "Every block last verified"],
        report.replicas.iter().map(scrub_row),
    );

    format!(
        "<!doctype html>\n\
         <html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>Holdfast audit report</title><style>{STYLE}</style></head><body>\n\
         <h1>Storage audit report</h1>\n\
         <p>From {since} to {until} UTC<br>\
         <small>Made by Holdfast on {generated} for owner <code>{owner}</code></small></p>\n\
         <div class=\"figures\">{figures}</div>\n\
         <h2>Providers</h2>{providers}\n\
         <h2>Archives</h2>{archives}\n\
         <h2>Incidents</h2>{incidents}\n\
         <h2>Drills</h2>{drills}\n\
         <h2>Scrubs</h2>{scrubs}\n\
         <h2>How to read this</h2><p>{METHOD}</p>\n\
         </body></html>\n"
    )
}

fn figures(report: &Report) -> String {
    let archives = report.archives.len();
    let safe = report
        .archives
        .iter()
        .filter(|archive| archive.state == ArchiveState::Safe)
        .count();
    let certificates: u64 = report
        .proofs
        .iter()
        .map(|proof| proof.rounds_certified)
        .sum();
    let unresolved = report
        .incidents
        .iter()
        .filter(|incident| incident.outcome != Outcome::Resolved)
        .count();

    let figures = [
        (format!("{safe} of {archives}"), "archives are safe now"),
        (certificates.to_string(), "certificates in the span"),
        (report.incidents.len().to_string(), "incidents in the span"),
        (unresolved.to_string(), "of them unresolved"),
    ];
    String::from_iter(figures.map(|(figure, words)| format!("<div><b>{figure}</b>{words}</div>")))
}

fn providers(report: &Report) -> String {
    let mut by_provider = BTreeMap::<&str, Vec<&Proof>>::new();
    for proof in &report.proofs {
        by_provider.entry(&proof.provider).or_default().push(proof);
    }

    let header = [
        "Provider",
        "Archives",
        "Rounds certified",
        "Rounds condemned",
        "Challenges",
        "Failed",
    ];
    let rows = by_provider
        .iter()
        .map(|(name, proofs)| provider_row(name, proofs));
    table(header, rows)
}

fn provider_row(name: &str, proofs: &[&Proof]) -> [String; 6] {
    let sum = |part: fn(&Proof) -> u64| proofs.iter().copied().map(part).sum::<u64>();

    [
        escape(name),
        proofs.len().to_string(),
        sum(|proof| proof.rounds_certified).to_string(),
        sum(|proof| proof.rounds_condemned).to_string(),
        sum(|proof| proof.challenges).to_string(),
        sum(|proof| proof.failures).to_string(),
    ]
}

fn archives(report: &Report) -> String {
    let mut by_archive = BTreeMap::<&str, Vec<&Proof>>::new();
    for archive in &report.archives {
        by_archive.insert(&archive.name, Vec::new());
    }
    for proof in &report.proofs {
        by_archive.entry(&proof.archive).or_default().push(proof);
    }

    let axis = time_axis(report);
    by_archive
        .iter()
        .map(|(name, proofs)| archive_section(report, name, proofs, axis))
        .collect()
}

/// All plots share it.
fn time_axis(report: &Report) -> TimeAxis {
    let first_round = report
        .proofs
        .iter()
        .filter_map(|proof| proof.history.first())
        .map(|point| point.time)
        .min();

    TimeAxis {
        start: first_round.unwrap_or(report.since),
        end: report.until.min(report.generated),
    }
}

fn archive_section(report: &Report, name: &str, proofs: &[&Proof], axis: TimeAxis) -> String {
    let found = report
        .archives
        .binary_search_by_key(&name, |archive| &archive.name);
    let state = match found {
        Ok(at) => archive_state(&report.archives[at]),
        Err(_) => "<small>since removed</small>".into(),
    };

    let header = [
        "Provider",
        "What was proven",
        "Rounds",
        "Longest gap",
        "ε over time",
    ];
    let rows = proofs.iter().map(|proof| proof_row(proof, axis));
    format!(
        "<section><h3>{} {state}</h3>{}</section>\n",
        escape(name),
        table(header, rows)
    )
}

fn archive_state(archive: &Archive) -> String {
    let class = if archive.state == ArchiveState::Safe {
        "good"
    } else {
        "bad"
    };

    let stale = if archive.stale {
        badge("bad", "stale")
    } else {
        String::new()
    };
    format!(
        "{}{stale} <small>{}, {}, under {}</small>",
        badge(class, archive.state.word()),
        ByteSize(archive.bytes),
        escape(&archive.kind),
        escape(&archive.scheme)
    )
}

fn proof_row(proof: &Proof, axis: TimeAxis) -> [String; 5] {
    let provider = escape(&proof.provider);
    let nodes = escape(&proof.nodes.join(", "));

    [
        format!("<b>{provider}</b><br><small>{nodes}</small>"),
        what_was_proven(proof),
        rounds(proof),
        longest_gap(proof),
        plot::epsilon(&proof.history, axis),
    ]
}

fn what_was_proven(proof: &Proof) -> String {
    let Some((first, last)) = proof.first_certified.zip(proof.last_certified) else {
        return badge("bad", "nothing proven");
    };

    let percent = format!("{:.10}", 100.0 * proof.confidence);
    let percent = percent.trim_end_matches('0').trim_end_matches('.');
    format!(
        "ε below {:.3}, at {percent}% confidence<br><small>first {}<br>last {}</small>",
        proof.epsilon_bound,
        when(first),
        when(last)
    )
}

fn rounds(proof: &Proof) -> String {
    let condemned = if proof.rounds_condemned > 0 {
        badge("bad", &format!("{} condemned", proof.rounds_condemned))
    } else {
        String::new()
    };

    format!(
        "{} certified {condemned}<br><small>{} of {} challenges failed</small>",
        proof.rounds_certified, proof.failures, proof.challenges
    )
}

fn longest_gap(proof: &Proof) -> String {
    let unproven = proof.replicas - proof.replicas_certified;
    if unproven > 0 {
        let words = format!("{unproven} of {} replicas never", proof.replicas);
        badge("bad", &words)
    } else {
        span(proof.longest_gap_seconds)
    }
}

fn incident_row(incident: &Incident) -> [String; 5] {
    let mut began = when(incident.started);
    if let Some(ended) = incident.ended {
        let lasted = span(ended.since(incident.started).as_secs());
        began += &format!("<br><small>lasted {lasted}</small>");
    }

    let mut done = escape(&incident.summary);
    if let Some(method) = &incident.method {
        done += &format!("<br><small>data obtained by {}</small>", escape(method));
    }

    let archive = escape(&incident.archive);
    let class = if incident.outcome == Outcome::Resolved {
        "good"
    } else {
        "bad"
    };
    [
        began,
        format!("{archive}<br><small>volume {}</small>", incident.volume),
        escape(&incident.cause),
        done,
        badge(class, incident.outcome.word()),
    ]
}

fn drill_row(drill: &Drill) -> [String; 5] {
    let part = if drill.partial { ", one path" } else { "" };
    let mut restored = format!("{}, by {}", ByteSize(drill.bytes), escape(&drill.method));
    if let Some(node) = &drill.from {
        restored += &format!("<br><small>from {} alone</small>", escape(node));
    }

    let outcome = match &drill.error {
        None => badge("good", "passed"),
        Some(why) => format!(
            "{}<br><small>{}</small>",
            badge("bad", "failed"),
            escape(why)
        ),
    };
    [
        when(drill.time),
        format!(
            "{}<br><small>version {}{part}</small>",
            escape(&drill.archive),
            drill.version
        ),
        restored,
        span(drill.seconds.ceil() as u64),
        outcome,
    ]
}

fn scrub_row(scrub: &Scrub) -> [String; 4] {
    [
        escape(&scrub.archive),
        scrub.volume.to_string(),
        escape(&scrub.node),
        scrub.scrubbed.map_or("never".into(), when),
    ]
}

/// The cells are HTML already.
fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut body = String::new();
    for row in rows {
        let cells = String::from_iter(row.map(|cell| format!("<td>{cell}</td>")));
        body += &format!("<tr>{cells}</tr>\n");
    }
    if body.is_empty() {
        return "<p>None.</p>".into();
    }

    let head = String::from_iter(header.map(|cell| format!("<th>{cell}</th>")));
    format!(
        "<div class=\"scroll\"><table><thead><tr>{head}</tr></thead><tbody>\n\
         {body}</tbody></table></div>"
    )
}

fn badge(class: &str, word: &str) -> String {
    format!("<span class=\"badge {class}\">{word}</span>")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

fn when(time: Time) -> String {
    time.to_string().replace('T', " ").replace('Z', "")
}

/// In its two largest units.
fn span(seconds: u64) -> String {
    let in_full = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    Vec::from_iter(in_full.split(' ').take(2)).join(" ")
}
