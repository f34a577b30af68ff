//! Keeps in the home what a repair is about to overwrite on a mirror.

use std::fs;
use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use archive::index::as_path;
use archive::media;
use archive::spool::Spool;
use archive::staging::{IfExists, Staged, parent};
use common::{Doing, Error, Result};
use decide::Located;
use por::{BLOCK, Medium};
use snapshot::Time;
use wire::Member;

use crate::home::Home;
use crate::keeping::interface::Work;
use crate::transfer::{Download, parcels};

/// What the mirror has in the place of one member.
pub(super) struct Displaced<'a> {
    pub(super) member: &'a Member,
    /// Where the member begins in its volume.
    pub(super) start: u64,
    /// The length of the mirror's file.
    pub(super) file_length: u64,
}

impl Displaced<'_> {
    /// Downloads it to the home.
    pub(super) fn keep(&self, work: Work, located: &Located) -> Result<PathBuf> {
        let data = work.transfers.spools.create()?;
        let length = self.download(work, located, &data)?;
        keep_displaced(work, self.member, &data, length)
    }

    /// Gives the number of bytes.
    fn download(&self, work: Work, located: &Located, into: &Spool) -> Result<u64> {
        let length = self
            .member
            .length
            .min(self.file_length.saturating_sub(self.member.offset));
        download_run(
            work,
            located,
            self.start..self.start + length,
            |at, bytes| Ok(into.write_at(at - self.start, bytes)?),
        )?;
        Ok(length)
    }
}

/// Gives these `bytes` of a volume as one mirror has them, each stretch with its place in the volume.
pub(super) fn download_run(
    work: Work,
    located: &Located,
    bytes: Range<u64>,
    take: impl Fn(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let unit = BLOCK as u64;
    let blocks = parcels(std::iter::once(
        bytes.start / unit..bytes.end.div_ceil(unit),
    ));
    let download = Download {
        fleet: &work.transfers.fleet,
        job: work.job,
        from: located,
        patches: 0,
    };

    let read = download.run(blocks, |parcel| {
        let first = parcel.first * unit;
        let from = bytes.start.max(first);
        let to = bytes
            .end
            .min(first + parcel.missing.len() as u64 * unit)
            .max(from);
        take(
            from,
            &parcel.bytes[(from - first) as usize..(to - first) as usize],
        )
    })?;
    read.map_err(|error| Error::node(&located.node.name, &error))
}

/// Writes `length` bytes of a member to `displaced/TIME/HASH/PATH` in the home, durably. Work that fails night
/// after night keeps the same bytes only once.
pub(crate) fn keep_displaced(
    work: Work,
    member: &Member,
    data: &Spool,
    length: u64,
) -> Result<PathBuf> {
    let home = Home::new(&work.transfers.own_paths.home);

    let mut hasher = blake3::Hasher::new();
    hasher.update(&member.offset.to_le_bytes());
    let hash = media::hash(hasher, data, 0..length)?.finalize().to_hex();
    let name = Path::new(&hash[..32]).join(as_path(&member.path));

    let earlier = fs::read_dir(home.dir().join("displaced"))
        .into_iter()
        .flatten()
        .flatten();
    if let Some(kept) = earlier
        .map(|folder| folder.path().join(&name))
        .find(|path| path.is_file())
    {
        return Ok(kept);
    }

    let path = home
        .folder(&format!("displaced/{}", Time::now()))?
        .join(name);
    let writing = || format!("write {}", path.display());
    fs::create_dir_all(parent(&path)).doing(writing)?;

    let staged = Staged::beside(&path)?;
    let mut file = staged.file();
    file.seek(SeekFrom::Start(member.offset)).doing(writing)?;
    media::copy(data, 0..length, |_, piece| {
        file.write_all(piece).doing(writing)
    })?;
    staged.publish(IfExists::Fail)?;

    for above in path
        .ancestors()
        .skip(2)
        .take_while(|above| above.starts_with(home.dir()))
    {
        File::open(above)
            .and_then(|folder| folder.sync_all())
            .doing(writing)?;
    }
    Ok(path)
}
