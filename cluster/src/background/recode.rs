//! Codes a volume anew, under a layout that no node has learned anything about.
//!
//! The layout follows from the volume's id, so the result is a new volume. Its manifests say which
//! volume it stands for, and versions go on naming that one.

use archive::{media, spool};
use common::Result;
use decide::holdings::Authority;
use decide::keeping::Held;
use decide::{Node, Volume};
use por::Digest;
use snapshot::State;
use wire::{Id, PeerId};

use super::place::{Material, Placer};
use crate::gate::Scope;
use crate::job::OwnerJob;

fn stand_in(job: OwnerJob, old: &Volume, material: &Material) -> Result<Volume> {
    let owner = job.owner;
    let lineage = owner.catalog.read(|tx| tx.lineage(old.origin()))?;
    let generations = lineage.iter().map(|entry| entry.volume.generation);
    let mut new = Volume {
        id: Id::random(),
        stands_for: vec![old.original()],
        generation: generations.max().unwrap_or(0).saturating_add(1),
        ..old.clone()
    };

    // One read gives both hashes, so the new one is of bytes that had the old one.
    let mut old_hasher = owner.keys.whole_code(old).hasher();
    let new_hasher = owner.keys.whole_code(&new).hasher();
    let new_hasher =
        media::hash_and_copy(new_hasher, &material.data, 0..old.whole().bytes, |_, piece| {
            old_hasher.update(piece);
            owner.shutdown.check()
        })?;
    if Digest::from(&old_hasher) != old.hash {
        return Err(spool::spoiled());
    }

    new.hash = Digest::from(&new_hasher);
    Ok(new)
}

/// Places a volume that stands for the one of `old`, and adds to its story. Gives the new volume if
/// enough of it was certified to take over; otherwise it is taken back.
pub(super) fn recode(old: &mut Placer, material: &Material) -> Result<Option<Volume>> {
    let job = old.job;
    let owner = job.owner;
    let worker = owner.membership.worker()?.id;
    let volume = stand_in(job, old.volume, material)?;
    let scope = Scope::volume(&volume);
    let withdraw =
        |id: Id| owner.gatekeeper.open()?.sparing_the_unreachable()?.withdraw(&[id], scope);

    // It goes where the sound replicas are, then elsewhere, and last where one has failed.
    let nodes_of = |held: &[Held]| Vec::from_iter(held.iter().map(|held| held.node.id));
    let (sound, all): (Vec<PeerId>, Vec<PeerId>) =
        old.review(|review, _| (nodes_of(&review.sound()), nodes_of(&review.held)))?;
    let preferences: [&dyn Fn(&Node) -> bool; 3] =
        [&|node| sound.contains(&node.id), &|node| !all.contains(&node.id), &|_| true];

    // Until it takes over it is unfinished, so it is swept if this process dies.
    let Some(first) = old.target(|_| true)? else { return Ok(None) };
    owner.catalog.write(|tx| {
        tx.add_volume(&volume)?;
        tx.begin_upload(volume.id, first.node.id, worker)
    })?;

    let mut new = Placer::new(job, &volume);
    let mut place_all = || {
        for allowed in preferences {
            while let Some(target) = new.target(allowed)? {
                owner.catalog.write(|tx| tx.begin_upload(volume.id, target.node.id, worker))?;
                if let Some(failed) = new.place(material, &target)? {
                    withdraw(failed)?;
                }
            }
        }
        Ok(())
    };
    let placed: Result<()> = place_all();

    let can_take_over = placed.is_ok()
        && new.review(|review, _| {
            let is_mirror = review.volume.way.adoption().is_some();
            let counts = |held: &&Held| is_mirror || review.state(held) == State::Healthy;
            review.held.iter().filter(counts).count() >= review.volume.needed()
        })?;
    old.story.append(&mut new.story);
    if !can_take_over {
        let withdrawn = withdraw(volume.id);
        placed?;
        withdrawn?;
        return Ok(None);
    }

    owner.catalog.write(|tx| {
        tx.finish_volume(volume.id)?;
        tx.mark(old.volume.id, Authority::Conditional)
    })?;
    old.story.push("it has a new layout".into());
    Ok(Some(volume))
}
