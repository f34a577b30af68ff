//! The local rescue folder, for a volume that no node could take.
//!
//! A rescue file is named after its volume. It holds `HFR1`, a replica id, and that replica's
//! parcels of 256 blocks under `sw`, so it is encrypted and can be mended like any other.

use std::fs;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use archive::media::read_up_to;
use archive::staging::{IfExists, Staged};
use common::{Doing, Result};
use decide::Volume;
use decide::gate::RescuePermit;
use por::{BLOCK, Feeding, Medium, Salvage, Scheme};
use wire::Id;

use super::download::parcels;
use super::encode::{Coded, Sink};
use crate::job::OwnerJob;
use crate::owner::Owner;

const MAGIC: &[u8; 4] = b"HFR1";
const HEADER: usize = 20;

pub(crate) fn path(owner: &Owner, volume: Id) -> PathBuf {
    owner.home.dir().join("rescue").join(volume.to_string())
}

/// The volumes that have a rescue file.
pub(crate) fn list(owner: &Owner) -> Vec<Id> {
    let entries = fs::read_dir(owner.home.dir().join("rescue")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

pub(crate) fn remove(owner: &Owner, permit: RescuePermit) {
    // One that stays behind only takes room, and is tried again.
    let _ = fs::remove_file(path(owner, permit.volume()));
}

struct Saving<'a> {
    replica: por::Replica,
    feeding: Feeding,
    file: &'a File,
    outcome: std::io::Result<()>,
}

impl Sink for Saving<'_> {
    fn take(&mut self, blocks: &[u8]) -> bool {
        self.replica.feed(&mut self.feeding, blocks, |_, parcel| {
            self.outcome = self.file.write_all(&parcel);
            self.outcome.is_ok()
        })
    }
}

pub(crate) fn save(job: OwnerJob, volume: &Volume, data: &dyn Medium) -> Result<PathBuf> {
    let (owner, id) = (job.owner, Id::random());
    owner.home.folder("rescue")?;
    let path = path(owner, volume.id);
    let (staged, writing) = (Staged::beside(&path)?, || format!("write {}", path.display()));
    staged.file().write_all(&[MAGIC, &id.0[..]].concat()).doing(writing)?;
    let replica = owner.keys.replica(id, Scheme::SW, volume.whole(), Vec::new());
    let mut saving =
        Saving { replica, feeding: Feeding::default(), file: staged.file(), outcome: Ok(()) };
    Coded::new(job, owner.keys.whole_code(volume), data)?.stream(
        job,
        "rescue",
        Some(volume.hash),
        vec![&mut saving],
    )?;
    saving.outcome.doing(writing)?;
    staged.publish(IfExists::Replace).map(|()| path)
}

/// Gives the blocks of the volume's rescue file to `salvage`. False if there is none.
pub(crate) fn load(job: OwnerJob, volume: &Volume, salvage: &Salvage) -> Result<bool> {
    let Ok(file) = File::open(path(job.owner, volume.id)) else { return Ok(false) };
    let mut header = [0; HEADER];
    let id = read_up_to(&file, 0, &mut header)
        .ok()
        .and_then(|_| header.strip_prefix(MAGIC)?.try_into().ok());
    let Some(id) = id.map(Id) else { return Ok(false) };
    let (geometry, replica) =
        (volume.whole(), job.owner.keys.replica(id, Scheme::SW, volume.whole(), Vec::new()));
    let (unit, step) =
        (replica.shape().unit(), job.step("download", geometry.blocks() * BLOCK as u64));
    for range in parcels([0..geometry.data_blocks(), geometry.data_blocks()..geometry.blocks()]) {
        let mut parcel = vec![0; (range.end - range.start) as usize * unit];
        // What cannot be read fails its tags, like any other damage.
        let _ = read_up_to(&file, HEADER as u64 + range.start * unit as u64, &mut parcel);
        replica.open(range.start, &mut parcel, &[], salvage)?;
        step.advance(parcel.len() / unit * BLOCK)?;
    }
    Ok(true)
}
