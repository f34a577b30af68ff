//! `put`: stores a file, a folder or a stream as a new version of an archive.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use archive::exclude::{Exclude, Exclusions};
use archive::source_errors::unreadable;
use archive::storing;
use archive::storing::Producer;
use common::{Coverage, Error, Job, Result, Shrink};
use globset::GlobSet;

use super::choice::{Choice, Wishes, choose};
use super::new_version::{Draft, Maker, NewVersion, Stored, write_version};
use crate::home::Config;
use crate::workshop::Workshop;

pub enum Source<'a> {
    Path(&'a Path),
    Stream(&'a mut dyn Read),
    /// A program and its arguments. Its output is stored if it succeeds.
    Command(&'a [OsString]),
}

#[derive(Clone, Debug, Default)]
pub struct Put {
    pub name: String,
    pub wishes: Wishes,
    /// Accept a version that has collapsed, or whose mount points are empty.
    pub allow_shrink: bool,
    pub exclude: Exclude,
    /// How often a new version is due, if that is to change. Zero ends it.
    pub every: Option<Duration>,
}

pub(crate) fn put(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    source: Source,
    put: &Put,
) -> Result<Stored> {
    let Choice { layout, nodes, on } =
        choose(&workshop.transfers.catalog, config, &put.name, &put.wishes)?;
    let shrink = if put.allow_shrink {
        Shrink::Allowed
    } else {
        Shrink::Unremarked
    };
    let new = NewVersion {
        archive: &put.name,
        maker: Maker::Put,
        layout,
        coverage: Coverage {
            shrink,
            ..Coverage::default()
        },
        nodes,
        on,
        every: put.every,
    };

    write_version(workshop, config, job, new, |draft| match source {
        Source::Path(path) => store_path(draft, path, &put.exclude),
        Source::Stream(stream) => store_stream(draft, stream),
        Source::Command(command) => store_stream(draft, &mut Producer::start(command)?),
    })
}

/// Says what had to be skipped.
fn store_path(draft: &mut Draft, path: &Path, exclude: &Exclude) -> Result<Vec<String>> {
    let metadata = path.metadata().map_err(|error| unreadable(path, &error))?;
    draft.own_files.refuse(path, &metadata)?;

    if metadata.is_dir() {
        let exclusions = Exclusions::new(exclude, GlobSet::empty(), path, &metadata)?;
        let earlier = draft.earlier()?;
        return storing::store_folder(&mut draft.writer(earlier), path, &metadata, &exclusions);
    }
    if !metadata.is_file() {
        let message = format!("{} is neither a file nor a folder", path.display());
        let hint =
            "to store what a device or a pipe gives, use `holdfast put - --name NAME < PATH`";
        return Err(Error::refused(message).hint(hint));
    }

    let earlier = draft.earlier()?;
    storing::store_file(&mut draft.writer(earlier), path)?;
    Ok(Vec::new())
}

fn store_stream(draft: &mut Draft, stream: &mut dyn Read) -> Result<Vec<String>> {
    let earlier = draft.earlier()?;
    storing::store_stream(&mut draft.writer(earlier), stream)?;
    Ok(Vec::new())
}
