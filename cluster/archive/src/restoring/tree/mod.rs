//! Restores a selection in place. An entry that fails costs only itself.
//!
//! Folders come first, and whatever has no bytes. Then each volume fills the drafts of its files, which
//! get their names once they are whole and durable. Further names of those files follow, and last the
//! attributes of the folders.

mod disks;
mod files;
mod folders;
mod links;
mod naming;
mod site;

use common::Result;
use files::Files;
use folders::Folders;
use links::HardLinks;
use site::Site;

use super::outcome::Restored;
use super::selection::Selected;
use super::source::VolumeSource;
use crate::index::Item;
pub(super) use site::Setup;

pub(super) fn restore_tree(
    setup: Setup,
    entries: &[Selected],
    source: &mut dyn VolumeSource,
) -> Result<Restored> {
    let mut site = Site::new(setup, entries)?;
    let mut folders = Folders::begin(&mut site)?;
    let mut files = Files::default();
    let mut hard_links = HardLinks::default();

    for (number, selected) in entries.iter().enumerate() {
        site.job.shutdown.check()?;
        if hard_links.defer(&site, number) {
            continue;
        }

        let outcome = match &selected.entry.item {
            Item::Folder => folders.make(&mut site, number),
            Item::File(_) => files.plan(&mut site, source, number),
            Item::Link(_) | Item::Special(_) => links::make_without_bytes(&mut site, number),
        };
        if site.settle(number, outcome)? {
            hard_links.lead(&site, number);
        }
    }

    files.fetch(&mut site, source)?;
    hard_links.make_all(&mut site, source)?;
    folders.finish(&mut site)?;
    site.conclude()
}
