//! `put`: stores a file, a folder or a stream as a new version of an archive.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use archive::exclude::{Exclude, Exclusions};
use archive::source_errors::unreadable;
use archive::storing;
use archive::storing::Producer;
use common::{Coverage, Error, Job, Result, Shrink};
use decide::keeping::Way;
use globset::GlobSet;
use por::{Geometry, Scheme};

use super::new_version::{Draft, Layout, Maker, NewVersion, Stored, candidates, write_version};
use crate::home::Config;
use crate::workshop::Workshop;

pub enum Source<'a> {
    Path(&'a Path),
    Stream(&'a mut dyn Read),
    /// A program and its arguments. Its output is stored if it succeeds.
    Command(&'a [OsString]),
}

/// What is left out comes from the config.
#[derive(Clone, Debug, Default)]
pub struct Put {
    pub name: String,
    pub copies: Option<u8>,
    /// The nodes to choose from; all, if empty. By default each of them gets a copy.
    pub on: Vec<String>,
    pub scheme: Option<Scheme>,
    /// Parity blocks in a stripe, from 16 to 32.
    pub parity: Option<u8>,
    /// Makes each of the `copies` a share, of which so many restore a volume.
    pub needed: Option<u8>,
    /// Accept a version that has collapsed, or whose mount points are empty.
    pub allow_shrink: bool,
    pub exclude: Exclude,
}

pub(crate) fn put(
    workshop: &Workshop,
    config: &Config,
    job: Job,
    source: Source,
    put: &Put,
) -> Result<Stored> {
    let nodes = candidates(&workshop.transfers.catalog, &put.on)?;
    let shrink = if put.allow_shrink {
        Shrink::Allowed
    } else {
        Shrink::Unremarked
    };
    let new = NewVersion {
        archive: &put.name,
        maker: Maker::Put,
        layout: layout(config, put, nodes.len())?,
        coverage: Coverage {
            shrink,
            ..Coverage::default()
        },
        nodes,
    };

    write_version(workshop, config, job, new, |draft| match source {
        Source::Path(path) => store_path(draft, path, &put.exclude),
        Source::Stream(stream) => store_stream(draft, stream),
        Source::Command(command) => store_stream(draft, &mut Producer::start(command)?),
    })
}

/// With so many `nodes` to choose from.
fn layout(config: &Config, put: &Put, nodes: usize) -> Result<Layout> {
    let are_named = !put.on.is_empty();
    let by_default = if are_named {
        nodes.min(255) as u8
    } else {
        config.copies
    };
    let copies = put.copies.unwrap_or(by_default);
    if copies == 0 || are_named && usize::from(copies) > nodes {
        return Err(
            Error::usage(format!("{copies} copies cannot be placed on {nodes} nodes"))
                .hint("a node holds at most one copy, and at least one copy is needed"),
        );
    }

    let parity = put.parity.unwrap_or(Geometry::FULL_PARITY);
    let needs_too_many = put
        .needed
        .is_some_and(|needed| needed == 0 || needed > copies);
    if needs_too_many || !Geometry::PARITIES.contains(&parity) {
        return Err(
            Error::usage("no volume can be coded in that way").hint("see `holdfast put --help`")
        );
    }

    let scheme = put.scheme.unwrap_or(config.scheme);
    Ok(Layout {
        scheme,
        parity,
        copies,
        way: put.needed.map_or(Way::Copies, Way::shares),
    })
}

/// Says what had to be skipped.
fn store_path(draft: &mut Draft, path: &Path, exclude: &Exclude) -> Result<Vec<String>> {
    let metadata = path.metadata().map_err(|error| unreadable(path, &error))?;
    draft.own_files.refuse(path, &metadata)?;

    if metadata.is_dir() {
        let exclusions = Exclusions::new(exclude, GlobSet::empty(), path, &metadata)?;
        let earlier = draft.earlier_for_a_folder()?;
        return storing::store_folder(&mut draft.writer(earlier), path, &metadata, &exclusions);
    }
    if !metadata.is_file() {
        let message = format!("{} is neither a file nor a folder", path.display());
        let hint =
            "to store what a device or a pipe gives, use `holdfast put - --name NAME < PATH`";
        return Err(Error::refused(message).hint(hint));
    }

    let earlier = draft.earlier_for_a_file()?;
    storing::store_file(&mut draft.writer(earlier), path)?;
    Ok(Vec::new())
}

fn store_stream(draft: &mut Draft, stream: &mut dyn Read) -> Result<Vec<String>> {
    let earlier = draft.earlier_for_a_stream();
    storing::store_stream(&mut draft.writer(earlier), stream)?;
    Ok(Vec::new())
}
