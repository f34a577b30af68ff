//! Finds where a mirror differs from the right bytes of its volume.

use std::collections::BTreeMap;
use std::ops::Range;

use common::Result;
use decide::Located;
use por::{BLOCK, Medium, Seed};
use snapshot::Stage;
use wire::{Amiss, Member};

use super::members::places;
use crate::fleet::NodeResult;
use crate::keeping::interface::Work;
use crate::transfer::{ALL_PATCHES, Download, NodeOracle, parcels};

pub(super) const OWN_PARTS: &str = "its parity or its tags are damaged";

/// What a mirror has wrong.
#[derive(Default)]
pub(super) struct Findings {
    /// For each damaged member, by its place in the list: the bytes of the volume to put back.
    pub(super) files: BTreeMap<usize, Vec<Range<u64>>>,
    /// Of those, the ones that are absent, and the lengths of the ones that have another.
    pub(super) lengths: BTreeMap<usize, Option<u64>>,
    /// Parity or tags are damaged, which no file accounts for.
    pub(super) own_parts: bool,
}

/// The outer error is ours, the inner the node's.
pub(super) fn examine(
    work: Work,
    located: &Located,
    members: &[Member],
    right: &dyn Medium,
) -> Result<NodeResult<Findings>> {
    let Work { transfers, job, .. } = work;
    let fleet = &transfers.fleet;
    let replica = transfers.keyed(located)?;

    job.begin(Stage::Locate, 0);
    let oracle = NodeOracle::new(fleet, job, located);
    let suspects = oracle.blame(replica.locate(&oracle, &Seed(wire::random()), usize::MAX))?;
    let amiss = fleet.wait(fleet.remote(&located.node).inspect(located.replica.id));
    let (suspects, amiss) = match (suspects, amiss) {
        (Ok(suspects), Ok(amiss)) => (suspects.unwrap_or_default(), amiss),
        (Err(error), _) | (_, Err(error)) => return Ok(Err(error)),
    };

    let places = places(members);
    let mut findings = Findings::default();
    let download = Download {
        fleet,
        job,
        from: located,
        patches: ALL_PATCHES,
    };
    let read = download.run(parcels(suspects), |parcel| {
        let authentic = replica
            .authentic(parcel.first, &parcel.bytes)
            .unwrap_or_default();
        for at in (0..authentic.len()).filter(|&at| !authentic[at] || parcel.missing[at]) {
            let block = parcel.first + at as u64;
            let mut ours = [0; BLOCK];
            if block < located.volume.geometry.data_blocks() {
                right.read_at(block * BLOCK as u64, &mut ours)?;
            }

            let theirs = &parcel.bytes[at * BLOCK..][..BLOCK];
            let is_in_a_file = findings.compare_block(&places, block, &ours, theirs);
            findings.own_parts |= !authentic[at] && !is_in_a_file;
        }
        Ok(())
    })?;
    if let Err(error) = read {
        return Ok(Err(error));
    }

    findings.add_amiss(members, &places, &amiss);
    Ok(Ok(findings))
}

impl Findings {
    /// Notes the members that differ within one block. False if none does.
    fn compare_block(
        &mut self,
        places: &[Range<u64>],
        block: u64,
        ours: &[u8],
        theirs: &[u8],
    ) -> bool {
        let start = block * BLOCK as u64;
        let end = start + BLOCK as u64;
        let first = places.partition_point(|place| place.end <= start);
        let overlapping = places
            .iter()
            .enumerate()
            .skip(first)
            .take_while(|(_, place)| place.start < end);

        let mut differs = false;
        for (at, place) in overlapping {
            let bytes = place.start.max(start)..place.end.min(end);
            let within = (bytes.start - start) as usize..(bytes.end - start) as usize;
            if ours[within.clone()] == theirs[within] {
                continue;
            }

            let ranges = self.files.entry(at).or_default();
            match ranges.last_mut().filter(|last| last.end == bytes.start) {
                Some(last) => last.end = bytes.end,
                None => ranges.push(bytes),
            }
            differs = true;
        }
        differs
    }

    /// A file that is gone may have been zeros, and one that has grown differs in no block.
    fn add_amiss(&mut self, members: &[Member], places: &[Range<u64>], amiss: &[Amiss]) {
        let lengths =
            BTreeMap::from_iter(amiss.iter().map(|one| (&one.member.path, one.found_length)));

        for (at, member) in members.iter().enumerate() {
            if let Some(&found) = lengths.get(&member.path) {
                self.files.insert(at, vec![places[at].clone()]);
                self.lengths.insert(at, found);
            }
        }
    }
}
