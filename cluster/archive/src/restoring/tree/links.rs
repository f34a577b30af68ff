//! Restores what has no bytes of its own: links, pipes, devices, and the further names of anything.

use std::collections::HashMap;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::symlink;

use common::Result;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, linkat, makedev, mknodat};

use super::files::likeness_of;
use super::naming::{Naming, Whole};
use super::site::Site;
use crate::index::{Device, Inode, Item, Special, as_path};
use crate::restoring::draft::Draft;
use crate::restoring::source::VolumeSource;
use crate::restoring::spot::Spot;
use crate::staging::IfExists;
use crate::xattrs::Holder;

pub(super) fn make_without_bytes(site: &mut Site, number: usize) -> Result<()> {
    let item = &site.entry(number).item;
    let spot = site.spot(number)?;
    let existing = site.writing(number, spot.look())?;
    if existing
        .as_ref()
        .is_some_and(|existing| is_there(item, &spot, existing))
    {
        return site.set_attributes(number, Holder::At(&spot.reach()));
    }

    let if_exists = clear_the_way(site, number, &spot, existing)?;
    let partial = spot.partial();
    site.writing(number, create(item, &partial))?;
    site.set_attributes(number, Holder::At(&partial.reach()))?;
    give_name(site, number, &spot, if_exists)
}

fn is_there(item: &Item, spot: &Spot, existing: &Metadata) -> bool {
    match item {
        Item::Link(target) => spot
            .reach()
            .read_link()
            .is_ok_and(|found| found.as_os_str() == as_path(target).as_os_str()),
        Item::Special(special) => Special::of(existing) == Some(*special),
        Item::Folder | Item::File(_) => false,
    }
}

/// Says whether something is to be replaced.
fn clear_the_way(
    site: &Site,
    number: usize,
    spot: &Spot,
    existing: Option<Metadata>,
) -> Result<IfExists> {
    site.writing(number, spot.partial().remove())?;
    let Some(existing) = existing else {
        return Ok(IfExists::Fail);
    };

    site.may_replace(spot, &existing)?;
    Ok(IfExists::Replace)
}

fn create(item: &Item, spot: &Spot) -> io::Result<()> {
    let make = |kind: FileType, Device { major, minor }: Device| {
        Ok(mknodat(
            &*spot.folder,
            &spot.name,
            kind,
            Mode::RUSR | Mode::WUSR,
            makedev(major, minor),
        )?)
    };

    match *item {
        Item::Link(ref target) => symlink(as_path(target), spot.reach()),
        Item::Special(Special::Pipe) => make(FileType::Fifo, Device { major: 0, minor: 0 }),
        Item::Special(Special::CharacterDevice(device)) => make(FileType::CharacterDevice, device),
        Item::Special(Special::BlockDevice(device)) => make(FileType::BlockDevice, device),
        Item::Folder | Item::File(_) => Err(io::ErrorKind::InvalidInput.into()),
    }
}

fn give_name(site: &Site, number: usize, spot: &Spot, if_exists: IfExists) -> Result<()> {
    let renamed = spot.partial().rename_to(spot, if_exists);
    if renamed.is_err() {
        let _ = spot.partial().remove();
    }
    site.writing(number, renamed)
}

#[derive(Default)]
pub(super) struct HardLinks {
    /// For each inode, the first of its names that could be restored.
    leaders: HashMap<Inode, usize>,
    deferred: Vec<FurtherName>,
}

#[derive(Clone, Copy)]
struct FurtherName {
    number: usize,
    leader: usize,
}

impl HardLinks {
    pub(super) fn lead(&mut self, site: &Site, number: usize) {
        if let Some(inode) = site.entry(number).inode {
            self.leaders.insert(inode, number);
        }
    }

    /// True if the entry is a further name of an earlier one, and so is made later.
    pub(super) fn defer(&mut self, site: &Site, number: usize) -> bool {
        let entry = site.entry(number);
        let leader = entry
            .inode
            .and_then(|inode| self.leaders.get(&inode).copied());
        let Some(leader) = leader.filter(|&leader| site.entry(leader).item == entry.item) else {
            return false;
        };

        self.deferred.push(FurtherName { number, leader });
        true
    }

    pub(super) fn make_all(self, site: &mut Site, source: &dyn VolumeSource) -> Result<()> {
        let mut naming = Naming::default();
        for name in self.deferred {
            site.job.shutdown.check()?;
            let outcome = name.make(site, source, &mut naming);
            site.settle(name.number, outcome)?;
        }
        naming.flush(site)
    }
}

impl FurtherName {
    /// Where the destination takes no link, it becomes a copy.
    fn make(self, site: &mut Site, source: &dyn VolumeSource, naming: &mut Naming) -> Result<()> {
        let FurtherName { number, leader } = self;
        if let Some(cause) = site.failure_of(leader) {
            return Err(cause.clone());
        }

        let first = site.spot(leader)?;
        let spot = site.spot(number)?;
        let existing = site.writing(number, spot.look())?;
        let inode = site
            .writing(leader, first.look())?
            .as_ref()
            .map(Inode::from);
        if existing.as_ref().map(Inode::from) == inode {
            return Ok(());
        }

        let if_exists = match &existing {
            Some(existing) if self.is_a_copy(site, source, &spot, existing) => IfExists::Replace,
            _ => clear_the_way(site, number, &spot, existing)?,
        };
        let partial = spot.partial();
        let Err(refusal) = linkat(
            &*first.folder,
            &first.name,
            &*partial.folder,
            &partial.name,
            AtFlags::empty(),
        ) else {
            return give_name(site, number, &spot, if_exists);
        };

        let lack = format!(
            "its hard link to {}: {}",
            first.path.display(),
            io::Error::from(refusal)
        );
        site.fall_short(number, lack);
        let Some(contents) = site.entry(number).contents() else {
            return make_without_bytes(site, number);
        };

        let original = site.writing(leader, first.open(OFlags::RDONLY))?;
        let draft = Draft::open(spot, contents)?;
        draft.copy_from(&original, contents.pieces.iter())?;
        let finished = draft.finish()?;
        naming.add(site, Whole { number, if_exists }, finished)
    }

    /// Nothing is lost by replacing such a one.
    fn is_a_copy(
        self,
        site: &Site,
        source: &dyn VolumeSource,
        spot: &Spot,
        existing: &Metadata,
    ) -> bool {
        let entry = site.entry(self.number);
        match entry.contents() {
            Some(contents) => likeness_of(site, source, spot, existing, contents)
                .is_some_and(|likeness| likeness.is_complete()),
            None => is_there(&entry.item, spot, existing),
        }
    }
}
