//! Takes the volumes that the archiver makes, and has them placed on nodes.

use std::collections::HashMap;

use archive::storing::{Carries, Input, Label, StoredFile, VolumeSink};
use catalog::{Claimant, Maker, Partial, Resumable, Tx};
use common::{Error, Fault, FleetFault, Result};
use decide::keeping::Way;
use decide::map::Map;
use decide::{GRAIN, Merger, Volume};
use por::Digest;
use snapshot::Time;
use wire::Id;

use super::layout::Layout;
use super::leftovers::{Leftover, Leftovers};
use crate::keeping::{Keeper, keeper};
use crate::sealed::file_list;
use crate::transfer::hashing::hash_as;
use crate::transfer::{Delivery, Milestone, NewVolume, Placer, Transfers};

pub(crate) struct NodeSink<'a> {
    pub(crate) placer: Placer<'a>,
    pub(crate) layout: Layout,
    claimant: Claimant,
    pub(crate) leftovers: Leftovers,
    next_number: u32,
    /// The volumes of the version before that can serve again, by the ids that it names.
    pub(crate) reusable: HashMap<Id, Volume>,
    /// Every volume that it has made, or tried to, but for those that it took over.
    pub(crate) begun: Vec<Id>,
    /// The one of them that carries the version.
    pub(crate) head: Option<Id>,
    pub(crate) new_bytes: u64,
    /// If the volume that it is to store is a merged one.
    pub(crate) merge: Option<Merge>,
    /// No volume is padded past one of these sizes that it is within.
    pub(crate) caps: Vec<u64>,
}

/// What a merged volume is, beside its bytes.
pub(crate) struct Merge {
    pub(crate) merger: Merger,
    pub(crate) map: Map,
    pub(crate) is_index: bool,
}

impl<'a> NodeSink<'a> {
    pub(crate) fn new(
        placer: Placer<'a>,
        layout: Layout,
        claimant: Claimant,
        leftovers: Leftovers,
    ) -> Result<NodeSink<'a>> {
        let volumes = placer
            .transfers
            .catalog
            .read(|tx| tx.volumes_of(&claimant.archive))?;
        let next_number = volumes
            .iter()
            .map(|volume| volume.number + 1)
            .max()
            .unwrap_or(0);

        Ok(NodeSink {
            placer,
            layout,
            claimant,
            leftovers,
            next_number,
            reusable: HashMap::new(),
            begun: Vec::new(),
            head: None,
            new_bytes: 0,
            merge: None,
            caps: Vec::new(),
        })
    }

    /// The node of a mirror has its files, and so knows their lengths anyway.
    fn padded(&self, length: u64) -> u64 {
        if !self.layout.way.keeping().hides_its_files() {
            return length;
        }

        let caps = self
            .caps
            .iter()
            .copied()
            .chain([self.layout.scheme.largest_volume()]);
        caps.filter(|&cap| cap >= length)
            .fold(length.next_multiple_of(GRAIN), u64::min)
    }

    /// Its hash is a placeholder until it has been read.
    fn describe(&self, id: Id, length: u64, way: &Way) -> Volume {
        let bytes = self.padded(length);
        Volume {
            id,
            archive: self.claimant.archive.clone(),
            number: self.next_number,
            geometry: self.layout.geometry(bytes),
            hash: Digest::from(&blake3::Hasher::new()),
            scheme: self.layout.scheme,
            copies: self.layout.copies,
            way: way.for_data(bytes),
            stands_for: Vec::new(),
            generation: 0,
            padding: (bytes - length) as u32,
            is_index: self.merge.as_ref().is_some_and(|merge| merge.is_index),
            merged: self.merge.as_ref().map(|merge| merge.merger.clone()),
        }
    }

    fn has_the_hash_of(&self, volume: &Volume, input: &Input) -> Result<bool> {
        let Placer { transfers, job, .. } = self.placer;
        let show = |offset: u64, bytes: &[u8]| {
            (input.in_order)(offset, bytes);
            Ok(())
        };
        Ok(hash_as(&transfers.keys, job, volume, input.data, show)? == volume.hash)
    }

    fn label(&self, label: Label) -> Id {
        self.placer.transfers.keys.label(&label)
    }

    /// The leftover's own volume, if it is just what the `new` one would be. An id is never taken over
    /// for other bytes, since some node may have a replica of the first.
    fn same_volume(
        &self,
        leftover: &Leftover,
        new: &NewVolume,
        members: Id,
        input: &Input,
    ) -> Result<Option<Volume>> {
        let Some(old) = &leftover.resumable.read else {
            return Ok(None);
        };
        let mut alike = Volume {
            id: old.id,
            number: old.number,
            hash: old.hash,
            ..new.volume.clone()
        };
        if let Some((merger, earlier)) = alike.merged.as_mut().zip(old.merged.as_ref()) {
            merger.made = earlier.made;
        }

        let needs_new_manifests = leftover.was_stored() && !matches!(new.carries, Carries::Data);

        let fits = alike == *old && leftover.resumable.members == members;
        if !fits
            || !leftover.is_sound
            || needs_new_manifests
            || !self.has_the_hash_of(old, input)?
        {
            return Ok(None);
        }
        (input.confirm)()?;
        Ok(Some(alike))
    }

    /// Enters the `new` volume in the catalog, with all that an interrupted one can give it.
    fn begin(&mut self, new: &mut NewVolume, label: Label, input: &Input) -> Result<Resumable> {
        let Transfers { catalog, keys, .. } = self.placer.transfers;
        let mut resumable = Resumable {
            volume: new.volume.id,
            begun: Time::now(),
            label: self.label(label),
            members: match &self.merge {
                Some(merge) => keys.label(&(input.members, &merge.map)),
                None => keys.label(&input.members),
            },
            read: None,
            carries_version: false,
        };

        let leftover = self.leftovers.take(resumable.label);
        let earlier = leftover.as_ref().map(|leftover| leftover.resumable.volume);
        if let Some(leftover) = leftover
            && let Some(volume) = self.same_volume(&leftover, new, resumable.members, input)?
        {
            new.volume = volume;
            new.is_read = true;
            new.holders = leftover.holders;
            resumable = leftover.resumable;
        } else {
            self.begun.push(new.volume.id);
        }

        let partials = catalog.write(|tx| {
            if let Some(merge) = &self.merge {
                tx.add_map(&new.volume, &merge.map, Maker::ThisCatalog)?;
            }
            self.hand_over(tx, earlier, &resumable)
        })?;
        new.deliveries = partials.into_iter().map(Delivery::from).collect();
        Ok(resumable)
    }

    /// Gives `resumable` the partial replicas of an `earlier` volume. Their data may still be right.
    fn hand_over(
        &self,
        tx: &mut Tx,
        earlier: Option<Id>,
        resumable: &Resumable,
    ) -> Result<Vec<Partial>> {
        tx.save_resumable(&self.claimant, resumable)?;
        let Some(earlier) = earlier else {
            return Ok(Vec::new());
        };

        let mut partials = tx.partials_of(earlier)?;
        partials.retain(|partial| partial.scheme == self.layout.scheme);
        for partial in &partials {
            tx.save_partial(partial, resumable.volume, self.claimant.worker)?;
        }

        if earlier != resumable.volume && !self.leftovers.lent.contains_key(&earlier) {
            tx.abandon(earlier)?;
        }
        Ok(partials)
    }

    fn place(
        &mut self,
        keeper: &dyn Keeper,
        new: NewVolume,
        input: &Input,
        resumable: &Resumable,
    ) -> Result<()> {
        let catalog = &self.placer.transfers.catalog;
        let on_milestone = |volume: &Volume, milestone: Milestone| {
            let reached = Resumable {
                read: Some(volume.clone()),
                carries_version: milestone == Milestone::CarriesVersion,
                ..resumable.clone()
            };
            catalog.write(|tx| tx.save_resumable(&self.claimant, &reached))
        };

        let mut new = NewVolume {
            on_milestone: &on_milestone,
            ..new
        };
        keeper.place(&mut self.placer, &mut new, input)?;
        if new.holders.len() < keeper.needed() {
            return Err(self.not_stored());
        }
        Ok(())
    }

    pub(crate) fn not_stored(&self) -> Error {
        let Some(cause) = self.placer.last_failure().cloned() else {
            let message = format!(
                "nothing was stored: {}",
                keeper(&self.layout.way).shortage()
            );
            return Error::new(FleetFault::NotStored(None), message)
                .hint("add one with `holdfast node add`");
        };

        let message = format!("nothing was stored: {cause}");
        match cause.fault.clone() {
            Fault::Fleet(FleetFault::Node(error)) => cause
                .reworded(message)
                .blaming(FleetFault::NotStored(Some(error))),
            _ => cause.reworded(message),
        }
    }
}

impl VolumeSink for NodeSink<'_> {
    fn store(&mut self, label: Label, input: Input, carries: Carries) -> Result<Id> {
        let transfers = self.placer.transfers;
        let bytes = input.bytes;
        self.layout.check(&transfers.policy, bytes)?;
        let way = match carries {
            Carries::Data | Carries::DataAndVersion(_) => self.layout.way.for_data(bytes),
            Carries::IndexAndVersion(_) => self.layout.way.for_index(bytes),
        };
        let volume = self.describe(Id::random(), bytes, &way);
        let way = volume.way.clone();

        let keeper = keeper(&way);

        let mirror_on = |node| keeper.mirror_on(node, input.members);
        let mut new = NewVolume {
            volume,
            is_read: false,
            carries,
            mirror_on: &mirror_on,
            on_milestone: &|_, _| Ok(()),
            holders: Vec::new(),
            deliveries: Vec::new(),
        };
        new.volume.is_index |= matches!(carries, Carries::IndexAndVersion(_));

        let resumable = self.begin(&mut new, label, &input)?;
        let id = new.volume.id;
        if !matches!(carries, Carries::Data) {
            self.head = Some(id);
        }

        if new.holders.len() < new.volume.copies.into() {
            self.place(keeper, new, &input, &resumable)?;
            self.new_bytes += bytes;
        }
        self.next_number += 1;
        Ok(id)
    }

    fn has_bytes(&self, id: Id, input: &Input) -> Result<bool> {
        match self.reusable.get(&id) {
            Some(volume) => self.has_the_hash_of(volume, input),
            None => Ok(false),
        }
    }

    fn was_begun(&self, label: Label) -> bool {
        !self.leftovers.inherited.is_empty() && self.leftovers.labelled(self.label(label)).is_some()
    }

    fn was_stored(&self, label: Label) -> bool {
        self.leftovers
            .labelled(self.label(label))
            .is_some_and(Leftover::was_stored)
    }

    fn note_files(&mut self, volume: Id, files: &[StoredFile]) -> Result<()> {
        let Transfers { catalog, keys, .. } = self.placer.transfers;
        let sealed = file_list::seal(&keys.unfinished(volume), files);
        catalog.write(|tx| tx.set_resumable_files(volume, sealed))
    }
}
