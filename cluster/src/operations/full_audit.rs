//! `audit --full`: after the rounds, checks every block of each replica.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use common::{Job, Observer, Result, Throttle, in_lanes};
use decide::keeping::Held;
use decide::{Node, Volume};
use parking_lot::Mutex;
use serde::Serialize;
use snapshot::{Progress, Stage};
use wire::PeerId;

use crate::home::Config;
use crate::keeping::DamagedFile;
use crate::reading;
use crate::scrubbing::{Scrubbed, Scrubber};
use crate::workshop::Workshop;

const NODES_AT_ONCE: usize = 8;

/// S3's list prices, in dollars.
const PER_GB: f64 = 0.09;
const PER_MILLION_READS: f64 = 0.40;

#[derive(Clone, Debug, Default, Serialize)]
pub struct FullAudit {
    pub replicas: usize,
    /// Those in which every block has verified, and their size with parity and tags.
    pub flawless: usize,
    pub flawless_bytes: u64,
    /// Of the replicas that only a download can check.
    pub download_bytes: u64,
    #[serde(skip)]
    pub damaged_files: Vec<DamagedFile>,
    pub unchecked: Vec<Unchecked>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Unchecked {
    pub archive: String,
    pub volume: u32,
    pub node: String,
    pub why: String,
}

#[derive(Clone, Copy)]
struct Subject<'a> {
    volume: &'a Volume,
    held: Held<'a>,
}

/// Shows the scrubs of all nodes as one, by the replicas that are done.
struct Overall<'a> {
    observer: &'a dyn Observer,
    is_alone: bool,
}

impl Observer for Overall<'_> {
    fn progress(&self, progress: &Progress) {
        if self.is_alone {
            self.observer.progress(progress);
        }
    }

    fn warn(&self, message: &str) {
        self.observer.warn(message);
    }
}

impl Subject<'_> {
    fn bytes(&self) -> u64 {
        self.volume.shape().stored_bytes()
    }

    fn takes_a_download(&self) -> bool {
        self.held.node.address.is_a_place() || !self.volume.scheme.is_tagged()
    }
}

/// Of every archive, or `only` of one.
pub(crate) fn full_audit(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    only: Option<&str>,
) -> Result<FullAudit> {
    let transfers = &workshop.transfers;
    let inventory = transfers.catalog.read(|tx| tx.inventory())?;

    let mut by_node: BTreeMap<PeerId, Vec<Subject>> = BTreeMap::new();
    for review in inventory.reviews_of(only, &transfers.policy) {
        for held in review.held {
            by_node.entry(held.node.id).or_default().push(Subject {
                volume: review.volume,
                held,
            });
        }
    }
    let by_node = Vec::from_iter(by_node.into_values());
    let download_bytes = by_node
        .iter()
        .map(|subjects| announce_download(subjects, job.observer))
        .sum();

    let throttle = Throttle::new(&config.repair_bandwidth);
    let overall = Overall {
        observer: job.observer,
        is_alone: by_node.len() == 1,
    };
    let total = by_node.iter().flatten().count() as u64;
    let audit = Mutex::new(FullAudit {
        download_bytes,
        ..FullAudit::default()
    });

    in_lanes(NODES_AT_ONCE, &by_node, |subjects| {
        for subject in subjects {
            let quiet = Job::new(&overall, job.shutdown);
            let scrubbed = scrub(
                workshop,
                if subject.takes_a_download() {
                    quiet.throttled(&throttle)
                } else {
                    quiet
                },
                subject,
            )?;

            let mut audit = audit.lock();
            audit.add(subject, scrubbed);
            let done = audit.replicas as u64;
            job.observer.progress(&Progress {
                step: Stage::Audit,
                done,
                total,
                ..Progress::default()
            });
        }
        Ok(())
    })?;
    Ok(audit.into_inner())
}

/// The round has just shown whether a replica can be asked at all.
fn scrub(workshop: &Workshop, job: Job, subject: &Subject) -> Result<Scrubbed> {
    let Held { replica, node, .. } = subject.held;
    if let Some(trouble) = &node.contact.trouble {
        return Ok(Scrubbed::Unfinished(format!("the node {trouble}")));
    }

    let scrubber = Scrubber {
        work: reading::work(&workshop.transfers, job),
        surveyor: &workshop.gatekeeper.surveyor,
    };
    scrubber.in_full(replica.id)
}

fn is_in_a_bucket(node: &Node) -> bool {
    matches!(node.address.as_str().parse(), Ok(wire::Place::Bucket(_)))
}

/// Says what the `subjects` of one node will cost, if any takes a download. Gives the bytes.
fn announce_download(subjects: &[Subject], observer: &dyn Observer) -> u64 {
    let downloaded = subjects
        .iter()
        .filter(|subject| subject.takes_a_download() && subject.held.node.reachable());
    let bytes: u64 = downloaded.map(Subject::bytes).sum();
    let Some(node) = subjects
        .first()
        .map(|subject| subject.held.node)
        .filter(|_| bytes > 0)
    else {
        return 0;
    };

    let why = if node.address.is_a_place() {
        "it has no node"
    } else {
        "their scheme has no tags"
    };
    let mut cost = format!(
        "checking the replicas on {:?} takes a download of {}, since {why}",
        node.name,
        ByteSize(bytes)
    );
    if is_in_a_bucket(node) {
        // One read for each MiB of blocks, and one for their tags.
        let reads = 2 * bytes.div_ceil(1 << 20);
        let dollars = bytes as f64 / 1e9 * PER_GB + reads as f64 / 1e6 * PER_MILLION_READS;
        cost += &format!("; that is about {reads} requests, and ${dollars:.2} at S3's list prices");
    }
    observer.note(&cost);
    bytes
}

impl FullAudit {
    fn add(&mut self, subject: &Subject, scrubbed: Scrubbed) {
        let node = &subject.held.node.name;
        self.replicas += usize::from(!matches!(scrubbed, Scrubbed::Gone));

        match scrubbed {
            Scrubbed::Gone => {}
            Scrubbed::Flawless => {
                self.flawless += 1;
                self.flawless_bytes += subject.bytes();
            }
            Scrubbed::Damaged(paths) => {
                let name = |path: Vec<u8>| DamagedFile {
                    node: node.clone(),
                    path: String::from_utf8_lossy(&path).into_owned(),
                };
                self.damaged_files.extend(paths.into_iter().map(name));
            }
            Scrubbed::Unfinished(why) => self.unchecked.push(Unchecked {
                archive: subject.volume.archive.clone(),
                volume: subject.volume.number,
                node: node.clone(),
                why,
            }),
        }
    }
}
