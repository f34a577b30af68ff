//! Reads the volumes and the indexes of versions, for a restore and for whoever builds on them.

mod footprints;
mod indexes;
mod locator;
mod room;
mod source;

use archive::index::Index;
use common::{Job, Result, Version};
use decide::Volume;
use decide::ladder::Method;
pub(crate) use footprints::{learn_footprints, resolve_late_versions};
pub(crate) use indexes::{Wanted, fetch_index, read_in_parts};
pub(crate) use locator::{Choice, Locator};
use por::Medium;
pub(crate) use room::Room;
pub(crate) use source::NodeSource;

use crate::keeping::{Reader, Work};
use crate::ladder::retrieve;
use crate::transfer::Transfers;

pub(crate) fn work<'a>(transfers: &'a Transfers, job: Job<'a>) -> Work<'a> {
    Work {
        transfers,
        job,
        reader: transfers,
    }
}

impl Reader for Transfers {
    fn volume(&self, job: Job, volume: &Volume, data: &dyn Medium) -> Result<Method> {
        retrieve(self, job, volume, None, data)
    }

    fn index(&self, job: Job, version: &Version) -> Result<Index> {
        let mut index = fetch_index(work(self, job), version, Wanted::default())?.index;
        Locator::new(&self.catalog, version, Choice::Serving)?.look_up_all(&mut index.entries);
        Ok(index)
    }
}
