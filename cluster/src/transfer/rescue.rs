//! Writes and reads a rescue file, for a volume that no node could take.
//!
//! It holds `HFR1`, a replica id, and that replica's
//! parcels of 256 blocks under `sw`, so it is encrypted and can be mended like any other.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use archive::media::read_up_to;
use archive::staging::{IfExists, Staged};
use common::{Doing, Job, Result};
use decide::Volume;
use por::{BLOCK, Feeding, Medium, Salvage, Scheme};
use snapshot::Stage;
use wire::Id;

use super::download::parcels;
use super::encode::{Coded, Expecting, Sink};
use super::parts::Transfers;

const MAGIC: &[u8; 4] = b"HFR1";
const HEADER: usize = 20;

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

pub(crate) fn save(
    transfers: &Transfers,
    job: Job,
    volume: &Volume,
    data: &dyn Medium,
) -> Result<PathBuf> {
    let Transfers {
        keys,
        spools,
        rescue,
        ..
    } = transfers;
    let path = rescue.prepare(volume.id)?;
    let writing = || format!("write {}", path.display());

    let id = Id::random();
    let staged = Staged::beside(&path)?;
    staged
        .file()
        .write_all(&[MAGIC, &id.0[..]].concat())
        .doing(writing)?;

    let mut saving = Saving {
        replica: keys.replica(id, &[], Scheme::SW, volume.whole(), Vec::new()),
        feeding: Feeding::default(),
        file: staged.file(),
        outcome: Ok(()),
    };
    let mut coded = Coded::new(spools, keys.whole_code(volume), data)?;
    coded.stream(
        job,
        Stage::Rescue,
        &mut Expecting(Some(volume.hash)),
        vec![&mut saving],
    )?;
    saving.outcome.doing(writing)?;

    staged.publish(IfExists::Replace)?;
    Ok(path)
}

/// Gives the blocks of the volume's rescue file to `salvage`. False if there is none.
pub(crate) fn load(
    transfers: &Transfers,
    job: Job,
    volume: &Volume,
    salvage: &Salvage,
) -> Result<bool> {
    let Ok(file) = File::open(transfers.rescue.path(volume.id)) else {
        return Ok(false);
    };
    let Some(id) = read_header(&file) else {
        return Ok(false);
    };

    let geometry = volume.whole();
    let replica = transfers
        .keys
        .replica(id, &[], Scheme::SW, geometry, Vec::new());
    let unit = replica.shape().unit();
    let meter = job.begin(Stage::Download, geometry.blocks() * BLOCK as u64);

    let data = 0..geometry.data_blocks();
    let parity = data.end..geometry.blocks();
    for range in parcels([data, parity]) {
        let blocks = (range.end - range.start) as usize;
        let mut parcel = vec![0; blocks * unit];

        // What cannot be read fails its tags, like any other damage.
        let _ = read_up_to(
            &file,
            HEADER as u64 + range.start * unit as u64,
            &mut parcel,
        );
        replica.open(range.start, &mut parcel, &[], salvage)?;
        meter.advance(blocks * BLOCK)?;
    }
    Ok(true)
}

/// Gives the id of the replica in it.
fn read_header(file: &File) -> Option<Id> {
    let mut header = [0; HEADER];
    read_up_to(file, 0, &mut header).ok()?;

    let id = header.strip_prefix(MAGIC)?.try_into().ok()?;
    Some(Id(id))
}
