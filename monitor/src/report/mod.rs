//! The report as one HTML page that needs nothing else: no script, font or image.

mod plot;

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use snapshot::report::{Proof, Report};
use snapshot::{ArchiveState, Incident, Outcome, Time};

const STYLE: &str = include_str!("style.css");
const METHOD: &str = "Each replica is challenged at secret, random moments to show that it holds randomly chosen \
     blocks. ε is the share of challenges that it fails. A round of challenges ends in a \
     certificate, which says that ε is below the stated bound, so that all of the data can be \
     recovered from that replica; or it condemns the replica. The confidence is the chance, in \
     each round, that a replica past the bound is not certified. A certificate does not say that \
     no block is damaged. Plots show the estimate of ε as a line, its 95% confidence sequence as \
     a band, and as a dashed line the limit up to which recovery is guaranteed. Times are in UTC. \
     The figures come from the owner's own catalog.";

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
    Vec::from_iter(
        humantime::format_duration(Duration::from_secs(seconds))
            .to_string()
            .split(' ')
            .take(2),
    )
    .join(" ")
}

fn badge(class: &str, word: &str) -> String {
    format!("<span class=\"badge {class}\">{word}</span>")
}

/// The cells are HTML already.
fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let head = String::from_iter(header.map(|cell| format!("<th>{cell}</th>")));
    let row = |row: [String; N]| {
        format!(
            "<tr>{}</tr>\n",
            String::from_iter(row.map(|cell| format!("<td>{cell}</td>")))
        )
    };
    match String::from_iter(rows.into_iter().map(row)) {
        body if body.is_empty() => "<p>None.</p>".into(),
        body => format!(
            "<div class=\"scroll\"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></\
             table></div>"
        ),
    }
}

fn proof(proof: &Proof, range: (Time, Time)) -> [String; 5] {
    let proven = match proof.first_certified.zip(proof.last_certified) {
        None => badge("bad", "nothing proven"),
        Some((first, last)) => format!(
            "ε below {:.3}, at {}% confidence<br><small>first {}<br>last {}</small>",
            proof.epsilon_bound,
            format!("{:.10}", 100.0 * proof.confidence)
                .trim_end_matches('0')
                .trim_end_matches('.'),
            when(first),
            when(last)
        ),
    };
    let unproven = proof.replicas - proof.replicas_certified;
    let gaps = if unproven > 0 {
        badge(
            "bad",
            &format!("{unproven} of {} replicas never", proof.replicas),
        )
    } else {
        span(proof.longest_gap_seconds)
    };
    let condemned = if proof.rounds_condemned > 0 {
        badge("bad", &format!("{} condemned", proof.rounds_condemned))
    } else {
        String::new()
    };
    [
        format!(
            "<b>{}</b><br><small>{}</small>",
            escape(&proof.provider),
            escape(&proof.nodes.join(", "))
        ),
        proven,
        format!(
            "{} certified {condemned}<br><small>{} of {} challenges failed</small>",
            proof.rounds_certified, proof.failures, proof.challenges
        ),
        gaps,
        plot::epsilon(&proof.history, range),
    ]
}

fn incident(incident: &Incident) -> [String; 5] {
    let class = if incident.outcome == Outcome::Resolved {
        "good"
    } else {
        "bad"
    };
    let lasted = incident.ended.map_or(String::new(), |ended| {
        format!(
            "<br><small>lasted {}</small>",
            span(ended.since(incident.started).as_secs())
        )
    });
    let method = incident.method.as_ref().map_or(String::new(), |method| {
        format!("<br><small>data obtained by {}</small>", escape(method))
    });
    [
        when(incident.started) + &lasted,
        format!(
            "{}<br><small>volume {}</small>",
            escape(&incident.archive),
            incident.volume
        ),
        escape(&incident.cause),
        escape(&incident.summary) + &method,
        badge(class, incident.outcome.word()),
    ]
}

pub fn html(report: &Report) -> String {
    let first = report
        .proofs
        .iter()
        .filter_map(|proof| proof.history.first())
        .map(|point| point.time)
        .min();
    let range = (
        first.unwrap_or(report.since),
        report.until.min(report.generated),
    );
    let (mut by_archive, mut by_provider) = (
        BTreeMap::<&str, Vec<&Proof>>::new(),
        BTreeMap::<&str, Vec<&Proof>>::new(),
    );
    report
        .archives
        .iter()
        .for_each(|archive| drop(by_archive.insert(&archive.name, Vec::new())));
    for proof in &report.proofs {
        by_archive.entry(&proof.archive).or_default().push(proof);
        by_provider.entry(&proof.provider).or_default().push(proof);
    }
    let archives = by_archive.into_iter().map(|(name, proofs)| {
        let known = report
            .archives
            .binary_search_by_key(&name, |archive| &archive.name)
            .ok()
            .map(|at| &report.archives[at]);
        let now = known.map_or("<small>since removed</small>".into(), |archive| {
            let class = if archive.state == ArchiveState::Safe {
                "good"
            } else {
                "bad"
            };
            format!(
                "{} <small>{}, {}, under {}</small>",
                badge(class, archive.state.word()),
                ByteSize(archive.bytes),
                escape(&archive.kind),
                escape(&archive.scheme)
            )
        });
        let header = [
            "Provider",
            "What was proven",
            "Rounds",
            "Longest gap",
            "ε over time",
        ];
        format!(
            "<section><h3>{} {now}</h3>{}</section>\n",
            escape(name),
            table(header, proofs.into_iter().map(|one| proof(one, range)))
        )
    });
    let providers = by_provider.into_iter().map(|(name, proofs)| {
        let sum = |part: fn(&Proof) -> u64| {
            proofs
                .iter()
                .map(|proof| part(proof))
                .sum::<u64>()
                .to_string()
        };
        [
            escape(name),
            proofs.len().to_string(),
            sum(|p| p.rounds_certified),
            sum(|p| p.rounds_condemned),
            sum(|p| p.challenges),
            sum(|p| p.failures),
        ]
    });
    let safe = report
        .archives
        .iter()
        .filter(|archive| archive.state == ArchiveState::Safe)
        .count();
    let open = report
        .incidents
        .iter()
        .filter(|incident| incident.outcome != Outcome::Resolved)
        .count();
    let figures = [
        (
            format!("{safe} of {}", report.archives.len()),
            "archives are safe now",
        ),
        (
            report
                .proofs
                .iter()
                .map(|proof| proof.rounds_certified)
                .sum::<u64>()
                .to_string(),
            "certificates in the span",
        ),
        (report.incidents.len().to_string(), "incidents in the span"),
        (open.to_string(), "of them unresolved"),
    ];
    format!(
        "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><meta name=\"viewport\" \
         content=\"width=device-width, initial-scale=1\">\n<title>Holdfast audit \
         report</title><style>{STYLE}</style></head><body>\n<h1>Storage audit \
         report</h1>\n<p>From {} to {} UTC<br><small>Made by Holdfast on {} for owner \
         <code>{}</code></small></p>\n<div \
         class=\"figures\">{}</div>\n<h2>Providers</h2>{}\n<h2>Archives</h2>{}\n<h2>Incidents</\
         h2>{}\n<h2>How to read this</h2><p>{METHOD}</p>\n</body></html>\n",
        when(report.since),
        when(report.until),
        when(report.generated),
        escape(&report.owner),
        String::from_iter(
            figures.map(|(figure, words)| format!("<div><b>{figure}</b>{words}</div>"))
        ),
        table(
            [
                "Provider",
                "Archives",
                "Rounds certified",
                "Rounds condemned",
                "Challenges",
                "Failed"
            ],
            providers
        ),
        String::from_iter(archives),
        table(
            ["Began", "Archive", "Cause", "What was done", "Outcome"],
            report.incidents.iter().map(incident)
        ),
    )
}
