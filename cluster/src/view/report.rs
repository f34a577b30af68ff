//! Sums up the recorded rounds of a span of time.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use catalog::{IncidentRecord, RoundRecord, Run};
use common::Result;
use snapshot::report::{Proof, Report};
use snapshot::{Point, Time};

use crate::owner::Owner;

/// Points in the history of one proof.
const POINTS: i64 = 150;

#[derive(Default)]
struct Sums {
    proof: Proof,
    /// For each node and volume, its last certificate.
    replicas: BTreeMap<(String, u32), Option<Time>>,
    points: BTreeMap<i64, Point>,
}

impl Sums {
    fn add(&mut self, round: RoundRecord, stretch: i64) {
        let (proof, Run { first, rounds, longest_gap_seconds: within }) =
            (&mut self.proof, round.run());
        let last = self.replicas.entry((round.node, round.volume)).or_default();
        (proof.challenges, proof.failures) =
            (proof.challenges + round.counts.challenges, proof.failures + round.counts.failures);
        if round.certified {
            let gap = last.replace(round.time).map_or(0, |before| first.since(before).as_secs());

            proof.longest_gap_seconds = proof.longest_gap_seconds.max(gap).max(within);
            proof.confidence = (1.0 - round.lambda).min(if proof.rounds_certified == 0 {
                1.0
            } else {
                proof.confidence
            });
            (proof.rounds_certified, proof.epsilon_bound) =
                (proof.rounds_certified + rounds, proof.epsilon_bound.max(round.bound));
            proof.first_certified =
                Some(proof.first_certified.map_or(first, |known| known.min(first)));
            proof.last_certified = proof.last_certified.max(Some(round.time));
        } else {
            proof.rounds_condemned += rounds;
        }
        proof.scheme = round.scheme;
        if let Some(point) = round.epsilon.map(|epsilon| Point { time: round.time, epsilon }) {
            let worst = self.points.entry(round.time.0 / stretch).or_insert(point);
            *worst = if point.epsilon.estimate >= worst.epsilon.estimate { point } else { *worst };
        }
    }
}

impl Owner {
    /// Old rounds are kept only in runs, which count if they overlap the span.
    pub fn report(&self, since: Time, until: Time) -> Result<Report> {
        let snapshot = self.snapshot()?;
        let mut all: BTreeMap<(String, String), Sums> = BTreeMap::new();
        let mut incidents = self.catalog.read(|tx| {
            for node in tx.nodes_with_rounds()? {
                let mut rounds = tx.rounds(&node, since)?;
                rounds.retain(|round| round.run().first <= until);
                let stretch = rounds
                    .first()
                    .map_or(1, |first| (until.0.min(snapshot.time.0) - first.time.0) / POINTS)
                    .max(1);
                rounds.into_iter().for_each(|round| {
                    all.entry((round.archive.clone(), round.provider.clone()))
                        .or_default()
                        .add(round, stretch)
                });
            }
            tx.incidents(until, u32::MAX)
        })?;
        // A replica that proved nothing in the span must show as such, and not be left out.
        let providers =
            BTreeMap::from_iter(snapshot.nodes.iter().map(|node| (&node.name, &node.provider)));
        let mut present = HashSet::new();
        for replica in &snapshot.replicas {
            let sums =
                all.entry((replica.archive.clone(), providers[&replica.node].clone())).or_default();
            sums.replicas.entry((replica.node.clone(), replica.volume)).or_default();
            sums.proof.scheme = replica.scheme.clone();
            present.insert((&replica.archive, &replica.node, replica.volume));
        }
        let conclude =
            |((archive, provider), Sums { proof, replicas, points }): ((String, String), Sums)| {
                let kept = replicas
                    .iter()
                    .filter(|((node, volume), _)| present.contains(&(&archive, node, *volume)));
                let silence = kept
                    .filter_map(|(_, last)| {
                        Some(until.min(snapshot.time).since((*last)?).as_secs())
                    })
                    .max();
                let mut history = Vec::from_iter(points.into_values());
                history.sort_by_key(|point| point.time);
                Proof {
                    nodes: BTreeSet::from_iter(replicas.keys().map(|(node, _)| node.clone()))
                        .into_iter()
                        .collect(),
                    replicas: replicas.len(),
                    replicas_certified: replicas.values().flatten().count(),
                    longest_gap_seconds: proof.longest_gap_seconds.max(silence.unwrap_or(0)),
                    archive,
                    provider,
                    history,
                    ..proof
                }
            };
        let proofs = all.into_iter().map(conclude).collect();
        incidents.retain(|IncidentRecord { incident, .. }| {
            incident.ended.is_none_or(|ended| ended >= since)
        });
        incidents.sort_by_key(|IncidentRecord { incident, .. }| incident.started);
        let incidents =
            incidents.into_iter().map(|IncidentRecord { incident, .. }| incident).collect();
        Ok(Report {
            owner: self.id().to_string(),
            generated: snapshot.time,
            since,
            until,
            proofs,
            incidents,
            archives: snapshot.archives.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::home::{Config, Home};
    use crate::owner::Owner;

    const DAY: i64 = 86_400_000;

    #[test]
    fn twelve_years_of_rounds_take_a_few_dozen_rows_and_keep_their_sums() {
        let (home, runtime) =
            (tempfile::tempdir().unwrap(), tokio::runtime::Runtime::new().unwrap());
        let owner =
            Owner::init(Home::new(home.path()), Config::default(), runtime.handle().clone())
                .unwrap();
        let (node, counts) = (wire::PeerId([1; 32]), por::Counts { challenges: 21, failures: 0 });
        let live = |days: std::ops::Range<i64>| {
            owner
                .catalog
                .write(|tx| {
                    for day in days.filter(|day| !(100..105).contains(day)) {
                        let (time, (archive, provider, scheme, volume, epsilon, run)) =
                            (Time(day * DAY), Default::default());
                        let round = RoundRecord {
                            time,
                            archive,
                            volume,
                            node: "n".into(),
                            provider,
                            scheme,
                            certified: day != 500,
                            counts,
                            epsilon,
                            bound: 0.5,
                            lambda: 1e-6,
                            run,
                        };
                        tx.add_round(node, wire::Id([1; 16]), &round)?;
                        while tx.thin(time)? {}
                    }
                    Ok(tx.rounds(&node.to_string(), Time(0))?.len())
                })
                .unwrap()
        };
        assert!(live(0..1500) < 50);
        let proof = &owner.report(Time(0), Time(1500 * DAY)).unwrap().proofs[0];
        assert_eq!(
            (
                proof.rounds_certified,
                proof.rounds_condemned,
                proof.challenges,
                proof.longest_gap_seconds
            ),
            (1494, 1, 1495 * 21, 6 * 86_400)
        );
        assert!(live(1500..4400) < 55);
    }
}
