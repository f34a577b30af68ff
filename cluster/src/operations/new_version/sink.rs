//! Takes the volumes that the archiver makes, and has them placed on nodes.

use std::collections::HashMap;

use archive::storing::{Carries, Input, Label, StoredFile, VolumeSink};
use common::{Error, Fault, FleetFault, Result};
use decide::Volume;
use decide::keeping::Way;
use por::Digest;
use wire::Id;

use super::layout::Layout;
use crate::keeping::{Keeper, keeper};
use crate::transfer::hashing::hash_as;
use crate::transfer::{NewVolume, Placer};

pub(super) struct NodeSink<'a> {
    pub(super) placer: Placer<'a>,
    pub(super) layout: Layout,
    archive: String,
    next_number: u32,
    /// The volumes of the version before that can serve again, by the ids that it names.
    pub(super) reusable: HashMap<Id, Volume>,
    /// Every volume that it has made, or tried to.
    pub(super) begun: Vec<Id>,
    /// The one of them that carries the version.
    pub(super) head: Option<Id>,
    pub(super) new_bytes: u64,
}

impl<'a> NodeSink<'a> {
    pub(super) fn new(placer: Placer<'a>, layout: Layout, archive: &str) -> Result<NodeSink<'a>> {
        let volumes = placer.transfers.catalog.read(|tx| tx.volumes_of(archive))?;
        let next_number = volumes
            .iter()
            .map(|volume| volume.number + 1)
            .max()
            .unwrap_or(0);

        Ok(NodeSink {
            placer,
            layout,
            archive: archive.to_owned(),
            next_number,
            reusable: HashMap::new(),
            begun: Vec::new(),
            head: None,
            new_bytes: 0,
        })
    }

    /// Its hash is a placeholder until it has been read.
    fn describe(&self, id: Id, bytes: u64, way: Way) -> Volume {
        Volume {
            id,
            archive: self.archive.clone(),
            number: self.next_number,
            geometry: self.layout.geometry(bytes),
            hash: Digest::from(&blake3::Hasher::new()),
            scheme: self.layout.scheme,
            copies: self.layout.copies,
            way,
            stands_for: Vec::new(),
            generation: 0,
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

    fn not_stored(&self, keeper: &dyn Keeper) -> Error {
        let Some(cause) = self.placer.last_failure().cloned() else {
            let message = format!("nothing was stored: {}", keeper.shortage());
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
    fn store(&mut self, _: Label, input: Input, carries: Carries) -> Result<Id> {
        let id = Id::random();
        let bytes = input.bytes;
        self.layout.check(&self.placer.transfers.policy, bytes)?;
        let way = match carries {
            Carries::Data | Carries::DataAndVersion(_) => self.layout.way.for_data(bytes),
            Carries::IndexAndVersion(_) => self.layout.way.for_index(bytes),
        };
        let keeper = keeper(&way);

        let mut new = NewVolume {
            volume: self.describe(id, bytes, way.clone()),
            carries,
            mirror_on: &|node| keeper.mirror_on(node, input.members),
            is_read: false,
            on_milestone: &|_, _| Ok(()),
            holders: Vec::new(),
            deliveries: Vec::new(),
        };
        self.begun.push(id);
        if !matches!(carries, Carries::Data) {
            self.head = Some(id);
        }
        keeper.place(&mut self.placer, &mut new, &input)?;
        if new.holders.len() < keeper.needed() {
            return Err(self.not_stored(keeper));
        }

        self.next_number += 1;
        self.new_bytes += bytes;
        Ok(id)
    }

    fn has_bytes(&self, id: Id, input: &Input) -> Result<bool> {
        match self.reusable.get(&id) {
            Some(volume) => self.has_the_hash_of(volume, input),
            None => Ok(false),
        }
    }

    fn was_begun(&self, _: Label) -> bool {
        false
    }

    fn note_files(&mut self, _: Id, _: &[StoredFile]) -> Result<()> {
        Ok(())
    }
}
