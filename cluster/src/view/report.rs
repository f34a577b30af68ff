//! Sums up the recorded rounds of a span of time.

use std::collections::{BTreeMap, BTreeSet};

use archive::spool::Spools;
use catalog::{Catalog, RoundRecord, Run, Tx};
use common::Result;
use decide::policy::Policy;
use snapshot::report::{Proof, Report, Scrub};
use snapshot::{Incident, Point, Snapshot, Time};
use wire::PeerId;

use super::status::snapshot;

/// Points in the history of one proof.
const POINTS: i64 = 150;

/// What one proof is about.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Subject {
    archive: String,
    provider: String,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ReplicaName {
    node: String,
    volume: u32,
}

#[derive(Default)]
struct ReplicaSums {
    last_certified: Option<Time>,
    /// It has not been moved or removed since.
    is_present: bool,
}

#[derive(Default)]
struct Sums {
    proof: Proof,
    replicas: BTreeMap<ReplicaName, ReplicaSums>,
    /// The worst ε of each stretch of time.
    points: BTreeMap<i64, Point>,
}

/// Old rounds are kept only in runs, which count if they overlap the span.
pub(crate) fn report(
    catalog: &Catalog,
    policy: &Policy,
    spools: &Spools,
    owner: PeerId,
    since: Time,
    until: Time,
) -> Result<Report> {
    let snapshot = snapshot(catalog, policy, spools)?;
    let end = until.min(snapshot.time);

    let mut all = BTreeMap::new();
    let incidents = catalog.read(|tx| {
        for node in tx.nodes_with_rounds()? {
            let mut rounds = tx.rounds(&node, since)?;
            rounds.retain(|round| round.run().first <= until);
            add_rounds(&mut all, rounds, end);
        }
        incidents_between(tx, since, until)
    })?;
    add_present_replicas(&mut all, &snapshot);

    Ok(Report {
        owner: owner.to_string(),
        generated: snapshot.time,
        since,
        until,
        proofs: all
            .into_iter()
            .map(|(subject, sums)| sums.conclude(subject, end))
            .collect(),
        incidents,
        drills: catalog.read(|tx| tx.drills(since, until))?,
        replicas: snapshot.replicas.into_iter().map(scrub).collect(),
        archives: snapshot.archives,
    })
}

fn scrub(replica: snapshot::Replica) -> Scrub {
    Scrub {
        archive: replica.archive,
        volume: replica.volume,
        node: replica.node,
        scrubbed: replica.scrubbed,
    }
}

/// Those of one node, oldest first.
fn add_rounds(all: &mut BTreeMap<Subject, Sums>, rounds: Vec<RoundRecord>, end: Time) {
    let Some(first) = rounds.first() else { return };
    let stretch = ((end.0 - first.time.0) / POINTS).max(1);

    for round in rounds {
        let subject = Subject {
            archive: round.archive.clone(),
            provider: round.provider.clone(),
        };
        all.entry(subject).or_default().add(round, stretch);
    }
}

/// A replica that proved nothing in the span must show as such, and not be left out.
fn add_present_replicas(all: &mut BTreeMap<Subject, Sums>, snapshot: &Snapshot) {
    let providers = BTreeMap::from_iter(
        snapshot
            .nodes
            .iter()
            .map(|node| (&node.name, &node.provider)),
    );

    for replica in &snapshot.replicas {
        let provider = providers[&replica.node].clone();
        let sums = all
            .entry(Subject {
                archive: replica.archive.clone(),
                provider,
            })
            .or_default();
        sums.proof.scheme = replica.scheme.clone();

        let name = ReplicaName {
            node: replica.node.clone(),
            volume: replica.volume,
        };
        sums.replicas.entry(name).or_default().is_present = true;
    }
}

fn incidents_between(tx: &mut Tx, since: Time, until: Time) -> Result<Vec<Incident>> {
    let records = tx.incidents(until, u32::MAX)?;
    let mut incidents = Vec::from_iter(records.into_iter().map(|record| record.incident));

    incidents.retain(|incident| incident.ended.is_none_or(|ended| ended >= since));
    incidents.sort_by_key(|incident| incident.started);
    Ok(incidents)
}

impl Sums {
    /// `stretch` is the time that one point of the history stands for.
    fn add(&mut self, round: RoundRecord, stretch: i64) {
        let name = ReplicaName {
            node: round.node.clone(),
            volume: round.volume,
        };
        let replica = self.replicas.entry(name).or_default();

        self.proof.challenges += round.counts.challenges;
        self.proof.failures += round.counts.failures;
        if round.certified {
            let before = replica.last_certified.replace(round.time);
            self.add_certificates(&round, before);
        } else {
            self.proof.rounds_condemned += round.run().rounds;
        }
        self.proof.scheme = round.scheme;

        let Some(epsilon) = round.epsilon else { return };
        let point = Point {
            time: round.time,
            epsilon,
        };
        let worst = self.points.entry(round.time.0 / stretch).or_insert(point);
        if epsilon.estimate >= worst.epsilon.estimate {
            *worst = point;
        }
    }

    /// `before` is the same replica's last certificate.
    fn add_certificates(&mut self, round: &RoundRecord, before: Option<Time>) {
        let Run {
            first,
            rounds,
            longest_gap_seconds,
        } = round.run();
        let proof = &mut self.proof;

        let gap = before.map_or(0, |before| first.since(before).as_secs());
        proof.longest_gap_seconds = proof.longest_gap_seconds.max(gap).max(longest_gap_seconds);

        let so_far = if proof.rounds_certified == 0 {
            1.0
        } else {
            proof.confidence
        };
        proof.confidence = (1.0 - round.lambda).min(so_far);
        proof.epsilon_bound = proof.epsilon_bound.max(round.bound);

        proof.rounds_certified += rounds;
        proof.first_certified = Some(
            proof
                .first_certified
                .map_or(first, |known| known.min(first)),
        );
        proof.last_certified = proof.last_certified.max(Some(round.time));
    }

    /// The time from a replica's last certificate to the `end` is a gap too.
    fn conclude(self, Subject { archive, provider }: Subject, end: Time) -> Proof {
        let Sums {
            proof,
            replicas,
            points,
        } = self;
        let present = replicas.values().filter(|replica| replica.is_present);
        let oldest = present.filter_map(|replica| replica.last_certified).min();
        let silence = oldest.map_or(0, |oldest| end.since(oldest).as_secs());

        let nodes = BTreeSet::from_iter(replicas.keys().map(|name| name.node.clone()));
        let certified = replicas
            .values()
            .filter(|replica| replica.last_certified.is_some());
        let mut history = Vec::from_iter(points.into_values());
        history.sort_by_key(|point| point.time);

        Proof {
            archive,
            provider,
            nodes: nodes.into_iter().collect(),
            replicas: replicas.len(),
            replicas_certified: certified.count(),
            longest_gap_seconds: proof.longest_gap_seconds.max(silence),
            history,
            ..proof
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use catalog::{IfAbsent, Location};
    use por::Counts;
    use wire::Id;

    use super::*;
    use crate::home::Config;

    const DAY: i64 = 86_400_000;
    const NODE: PeerId = PeerId([1; 32]);
    const OWNER: PeerId = PeerId([2; 32]);

    fn round_on(day: i64) -> RoundRecord {
        RoundRecord {
            time: Time(day * DAY),
            archive: String::new(),
            volume: 0,
            node: "n".into(),
            provider: String::new(),
            scheme: String::new(),
            certified: day != 500,
            counts: Counts {
                challenges: 21,
                failures: 0,
            },
            epsilon: None,
            bound: 0.5,
            lambda: 1e-6,
            run: None,
        }
    }

    /// Gives the number of rows that the rounds take afterwards.
    fn audit_daily(catalog: &Catalog, days: Range<i64>) -> usize {
        let rows = catalog.write(|tx| {
            for day in days.filter(|day| !(100..105).contains(day)) {
                tx.add_round(NODE, Id([1; 16]), &round_on(day))?;
                while tx.thin(Time(day * DAY))? {}
            }
            tx.rounds(&NODE.to_string(), Time(0))
        });
        rows.unwrap().len()
    }

    #[test]
    fn twelve_years_of_rounds_take_a_few_dozen_rows_and_keep_their_sums() {
        let folder = tempfile::tempdir().unwrap();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let location = Location::File(folder.path().join("catalog"));
        let catalog = Catalog::open(
            location,
            IfAbsent::Create,
            OWNER,
            runtime.handle(),
            Default::default(),
        )
        .unwrap();
        assert!(audit_daily(&catalog, 0..1500) < 50);

        let policy = Config::default().policy();
        let report = report(
            &catalog,
            &policy,
            &Spools::within(&std::env::temp_dir()),
            OWNER,
            Time(0),
            Time(1500 * DAY),
        )
        .unwrap();
        let proof = &report.proofs[0];
        assert_eq!(proof.rounds_certified, 1494);
        assert_eq!(proof.rounds_condemned, 1);
        assert_eq!(proof.challenges, 1495 * 21);
        assert_eq!(proof.longest_gap_seconds, 6 * 86_400);

        assert!(audit_daily(&catalog, 1500..4400) < 55);
    }
}
