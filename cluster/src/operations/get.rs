//! `get`: restores a version of an archive.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use archive::index::{Entry, Extent, Index, Item, Members, Skip, is_within};
use archive::media::{Restoring, Window};
use archive::restoring::destination::resolve;
use archive::restoring::stage::{Stage, dress};
use archive::restoring::unpack::{Fetch, plain_path, select, unpack};
use archive::spool::Spools;
use archive::staging::{IfExists, Staged, exists_already, parent};
use archive::{OwnFiles, media};
use common::{Content, Doing, Error, FleetFault, Observer, Result, Throttle, Version};
use decide::Volume;
use decide::ladder::Method;
use por::Medium;
use serde::Serialize;
use wire::PeerId;

use crate::job::OwnerJob;
use crate::keeping::{DamagedFile, Reader as _};
use crate::owner::Owner;
use crate::reading::Fetched;

pub enum Destination<'a> {
    Path(&'a Path),
    /// It gets each volume only once that is verified.
    Stream(&'a mut dyn Write),
}

#[derive(Clone, Debug, Default)]
pub struct Get {
    pub name: String,
    /// The newest, if none.
    pub version: Option<u32>,
    /// One path within a folder.
    pub path: Option<PathBuf>,
    /// Use this node alone.
    pub from: Option<String>,
    pub overwrite: bool,
}

#[derive(Clone, Debug)]
pub struct Got {
    /// The hardest that was needed.
    pub method: Method,
    pub bytes: u64,
    pub version: u32,
    /// Of an adopted folder: each file that a mirror has wrong.
    pub damaged: Vec<DamagedFile>,
    /// The paths that were asked for, and that the version had to skip.
    pub skipped: Vec<String>,
    pub collapsed: bool,
}

/// What a version of a folder has and lacks.
#[derive(Clone, Debug, Serialize)]
pub struct Listing {
    pub files: Vec<ListedFile>,
    pub skipped: Vec<SkippedPath>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ListedFile {
    /// That of a folder ends in `/`.
    pub path: String,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct SkippedPath {
    pub path: String,
    pub why: String,
}

struct Reader<'a> {
    job: OwnerJob<'a>,
    /// `None` for one that is on no known node.
    volumes: Vec<Option<Volume>>,
    archive: &'a str,
    on: Option<PeerId>,
    scratch: Spools,
    method: Method,
    /// The whole index, if the folder is adopted.
    entries: Vec<Entry>,
    damaged: Vec<DamagedFile>,
    skipped: Vec<String>,
}

impl Reader<'_> {
    fn own_files(&self) -> OwnFiles {
        OwnFiles::find(&self.job.owner.transfers.own_paths)
    }

    fn unseen(&self) -> Error {
        let message = format!("a volume of {:?} is on no node that has answered", self.archive);
        Error::new(FleetFault::OutOfSight, message)
            .hint("bring the missing nodes back, and run `holdfast audit`")
    }

    fn volume(&self, number: u32) -> Result<&Volume> {
        self.volumes.get(number as usize).and_then(Option::as_ref).ok_or_else(|| self.unseen())
    }

    /// Names the files that mirrors have wrong, now that the `right` bytes are known.
    fn name_damage(&mut self, slot: u32, right: &dyn Medium) -> Result<()> {
        let volume = self.volume(slot)?;
        let work = crate::reading::work(&self.job.owner.transfers, self.job.job());
        let damaged = crate::keeping::keeper(&volume.way).damaged_files(
            work,
            volume,
            &|| Members::of(&self.entries, slot),
            right,
        )?;
        self.damaged.extend(damaged);
        Ok(())
    }

    /// Writes extents, end to end, to a stream.
    fn pour(&mut self, extents: &[Extent], out: &mut dyn Write) -> Result<()> {
        for extent in extents {
            let data = self.scratch.create()?;
            self.fetch(extent.volume, &data)?;
            media::copy(&data, extent.offset..extent.offset + extent.length, |_, bytes| {
                out.write_all(bytes).doing(|| "write to standard output")
            })?;
        }
        out.flush().doing(|| "write to standard output")
    }

    fn restore_file(
        &mut self,
        version: &Version,
        destination: Destination,
        overwrite: bool,
    ) -> Result<()> {
        let whole = |(volume, known): (u32, &Option<Volume>)| {
            Some(Extent { volume, offset: 0, length: known.as_ref()?.whole().bytes })
        };
        let mut extents = Vec::from_iter((0..).zip(&self.volumes).filter_map(whole));
        if extents.iter().map(|extent| extent.length).sum::<u64>() != version.bytes {
            return Err(self.unseen());
        }
        extents.retain(|extent| extent.length > 0);
        let path = match destination {
            Destination::Stream(out) => return self.pour(&extents, out),
            Destination::Path(path) => &resolve(path, &self.own_files())?,
        };
        match path.symlink_metadata() {
            Ok(existing) if !existing.is_file() || path.as_os_str().as_bytes().ends_with(b"/") => {
                return Err(Error::failed(format!(
                    "{} is not a file, and {:?} is one",
                    path.display(),
                    self.archive
                ))
                .hint("give the file's own name, or - for standard output"));
            }
            Ok(_) if !overwrite => return Err(exists_already(path)),
            _ => {}
        }
        let (staged, mut start) = (Staged::beside(path)?, 0);
        for Extent { volume, length, .. } in extents {
            self.fetch(volume, &Restoring(Window { file: staged.file(), path, start, length }))?;
            start += length;
        }
        if let Content::File(attributes) = &version.content {
            dress(staged.file(), attributes).doing(|| format!("write {}", path.display()))?;
        }
        staged.publish(if overwrite { IfExists::Replace } else { IfExists::Fail })
    }

    fn restore_folder(&mut self, get: &Get, destination: Destination) -> Result<u64> {
        let head = self.volume(self.volumes.len().saturating_sub(1) as u32)?;
        let Fetched { index: Index { entries, skipped }, method } = crate::reading::fetch_index(
            &self.job.owner.transfers.spooling_in(self.scratch.clone()),
            self.job.job(),
            head,
            self.on,
        )?;
        self.method = method;
        if self.volumes.iter().flatten().any(|volume| volume.way.adoption().is_some()) {
            self.entries = entries.clone();
        }
        let wanted = get.path.as_deref().unwrap_or(Path::new(""));
        let plain = plain_path(wanted.as_os_str().as_bytes());
        let entries = select(entries, &plain);
        let concerns =
            |skip: &&Skip| is_within(&skip.path, &plain) || is_within(&plain, &skip.path);
        let skipped = Vec::from_iter(skipped.iter().filter(concerns));
        let Some(root) = entries.first() else {
            return Err(no_such_path(&get.name, wanted, skipped.first().copied()));
        };

        for skip in skipped {
            let path = String::from_utf8_lossy(&skip.path).into_owned();
            let why = &skip.why;
            self.job.observer.warn(&format!("this version lacks {path}, which was skipped: {why}"));
            self.skipped.push(path);
        }

        match (destination, &root.item) {
            (Destination::Stream(out), Item::File { extents, .. }) => self.pour(extents, out)?,
            (Destination::Stream(_), _) => {
                return Err(Error::usage("only a file can go to standard output")
                    .hint("choose one with --path, or name a folder to restore to"));
            }
            (Destination::Path(out), item) => {
                // A link that is restored takes the place of a link, and not of its target.
                let out = &match item {
                    Item::Link(_) => out.to_owned(),
                    _ => resolve(out, &self.own_files())?,
                };
                let stage = Stage::new(
                    out,
                    item,
                    if get.overwrite { IfExists::Replace } else { IfExists::Fail },
                    self.own_files(),
                )?;
                if let (lost, Some(error)) = unpack(&entries, out, stage, self)? {
                    lost.iter().for_each(|path| {
                        self.job.observer.warn(&format!("not restored: {}", path.display()))
                    });
                    let message =
                        format!("all was restored but {} of the files: {error}", lost.len());
                    return Err(Error { message, ..error });
                }
            }
        }
        Ok(entries.iter().map(Entry::length).sum())
    }
}

fn no_such_path(archive: &str, path: &Path, skip: Option<&Skip>) -> Error {
    let absent = format!("there is no {} in {archive:?}", path.display());
    match skip {
        Some(skip) => {
            Error::failed(format!("{absent}, since this version skipped it: {}", skip.why))
                .hint(format!("try an older --version; `holdfast ls {archive}` lists them"))
        }
        None => {
            Error::failed(absent).hint(format!("`holdfast ls {archive} --files` lists the paths"))
        }
    }
}

impl Fetch for Reader<'_> {
    fn scratch(&self) -> &Spools {
        &self.scratch
    }

    fn length(&self, volume: u32) -> Option<u64> {
        self.volume(volume).ok().map(|volume| volume.whole().bytes)
    }

    fn fetch(&mut self, volume: u32, into: &dyn Medium) -> Result<()> {
        self.method = self.method.max(crate::ladder::retrieve(
            &self.job.owner.transfers.spooling_in(self.scratch.clone()),
            self.job.job(),
            self.volume(volume)?,
            self.on,
            into,
        )?);
        self.name_damage(volume, into)
    }
}

impl Owner {
    /// No byte reaches the destination before its volume's hash has matched.
    pub fn get(
        self: &Arc<Owner>,
        get: &Get,
        destination: Destination,
        observer: &dyn Observer,
    ) -> Result<Got> {
        let version = self.find_version(&get.name, get.version, get.from.as_deref(), observer)?;
        let exposed = self.catalog.read(|tx| tx.count_exposed())?;
        let outcome = self.restore(get, &version, destination, observer);

        // That a layout is no longer secret must outlive this catalog, if it can.
        let tell_the_nodes = || {
            if self.catalog.read(|tx| tx.count_exposed())? > exposed {
                self.gatekeeper.open()?.sparing_the_unreachable()?.exchange(|_| true)?;
            }
            Ok::<_, Error>(())
        };
        if let Err(error) = tell_the_nodes() {
            tracing::debug!("could not tell the nodes of an exposed layout: {error}");
        }
        outcome
    }

    fn restore(
        self: &Arc<Owner>,
        get: &Get,
        version: &Version,
        destination: Destination,
        observer: &dyn Observer,
    ) -> Result<Got> {
        let (volumes, on) = self.catalog.read(|tx| {
            let on = get.from.as_deref().map(|name| tx.node_named(name)).transpose()?;
            Ok((
                version.volumes.iter().map(|&id| tx.serving(id)).collect::<Result<_>>()?,
                on.map(|node| node.id),
            ))
        })?;
        // The destination's disk must have room anyway, and the home's may be the one in trouble.
        let beside = match (&destination, &self.config.spool) {
            (Destination::Path(path), None) => {
                Some(Spools::within(if path.is_dir() { path } else { parent(path) }))
                    .filter(|spools| spools.create().is_ok())
            }
            _ => None,
        };
        let (scratch, throttle) =
            (beside.unwrap_or_else(|| self.spools.clone()), Throttle::new(None));
        let job = OwnerJob { owner: self, observer, throttle: &throttle };
        let mut reader = Reader {
            job,
            volumes,
            archive: &get.name,
            on,
            scratch,
            method: Method::Download,
            entries: Vec::new(),
            damaged: Vec::new(),
            skipped: Vec::new(),
        };
        if version.is_collapsed() {
            observer.warn(&format!(
                "version {} has collapsed: it has no files, or under a tenth of the bytes before; \
                 an older --version may be the one that you want",
                version.number
            ));
        }

        let bytes = match version.content {
            Content::Folder { .. } => reader.restore_folder(get, destination)?,
            _ if get.path.is_some() => {
                return Err(Error::usage(format!("{:?} is not a folder", get.name))
                    .hint("leave out --path"));
            }
            _ => {
                reader.restore_file(version, destination, get.overwrite)?;
                version.bytes
            }
        };
        Ok(Got {
            method: reader.method,
            bytes,
            version: version.number,
            damaged: reader.damaged,
            skipped: reader.skipped,
            collapsed: version.is_collapsed(),
        })
    }

    /// The paths in a version of a folder.
    pub fn files(
        self: &Arc<Owner>,
        name: &str,
        version: Option<u32>,
        observer: &dyn Observer,
    ) -> Result<Listing> {
        let version = self.find_version(name, version, None, observer)?;
        if !version.is_folder() {
            return Err(Error::usage(format!("{name:?} is not a folder")).hint("leave out --files"));
        }
        let job = OwnerJob { owner: self, observer, throttle: &Throttle::new(None) };
        let Index { entries, skipped } = job.owner.transfers.index(job.job(), &version)?;

        let file = |entry: &Entry| {
            let slash = if entry.item == Item::Folder { "/" } else { "" };
            let path = format!("{}{slash}", String::from_utf8_lossy(&entry.path));
            ListedFile { path, bytes: entry.length() }
        };
        let skip = |skip: Skip| SkippedPath {
            path: String::from_utf8_lossy(&skip.path).into_owned(),
            why: skip.why,
        };
        Ok(Listing {
            files: entries.iter().skip(1).map(file).collect(),
            skipped: skipped.into_iter().map(skip).collect(),
        })
    }
}
