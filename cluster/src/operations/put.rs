//! `put`: stores a file, a folder or a stream as a new version of an archive.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use archive::media::CHUNK;
use archive::source_errors::unreadable;
use archive::storing::Producer;
use common::{Content, Coverage, Error, Named, Observer, Result, Shrink, Throttle, check_name};
use decide::Node;
use globset::GlobSet;
use por::{Geometry, Medium, Scheme};
use serde::Serialize;
use wire::Id;

use super::layout::Layout;
use super::walk;
use super::writer::{Input, Writer};
use crate::gate::Scope;
use crate::job::OwnerJob;
use crate::owner::Owner;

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
}

#[derive(Clone, Debug, Serialize)]
pub struct Stored {
    pub name: String,
    pub version: u32,
    pub bytes: u64,
    /// Bytes that no earlier version had.
    pub new_bytes: u64,
    pub scheme: Scheme,
    /// The nodes that took new replicas.
    pub nodes: Vec<String>,
    /// Copies that were placed, of those wanted.
    pub copies: u8,
    pub copies_wanted: u8,
    /// Each names a path, and why it was left out.
    pub skipped: Vec<String>,
    /// It has next to nothing of the version before, and so pushes nothing out.
    pub collapsed: bool,
}

impl Owner {
    /// Succeeds once at least one copy of everything is durable on a node.
    pub fn put(
        self: &Arc<Owner>,
        source: Source,
        put: &Put,
        observer: &dyn Observer,
    ) -> Result<Stored> {
        let nodes = self.candidates(&put.on)?;
        let copies = put.copies.unwrap_or(if put.on.is_empty() {
            self.config.copies
        } else {
            nodes.len().min(255) as u8
        });
        if copies == 0 || !put.on.is_empty() && usize::from(copies) > nodes.len() {
            return Err(Error::usage(format!(
                "{copies} copies cannot be placed on {} nodes",
                nodes.len()
            ))
            .hint("a node holds at most one copy, and at least one copy is needed"));
        }
        let (scheme, parity) =
            (put.scheme.unwrap_or(self.config.scheme), put.parity.unwrap_or(Geometry::FULL_PARITY));
        if put.needed.is_some_and(|needed| needed == 0 || needed > copies)
            || !Geometry::PARITIES.contains(&parity)
        {
            return Err(Error::usage("no volume can be coded in that way")
                .hint("see `holdfast put --help`"));
        }
        let layout = Layout { scheme, parity, copies, needed: put.needed, adoption: None };
        let shrink = if put.allow_shrink { Shrink::Allowed } else { Shrink::Unremarked };
        let coverage = Coverage { shrink, ..Coverage::default() };
        let fill = |writer: &mut Writer| match source {
            Source::Path(path) => store_path(writer, path),
            Source::Stream(stream) => store_stream(writer, stream),
            Source::Command(command) => store_stream(writer, &mut Producer::start(command)?),
        };
        self.write_version(&put.name, layout, coverage, nodes, observer, fill)
    }

    /// Adds the version that `fill` writes. That gives the paths that it had to skip.
    pub(super) fn write_version(
        self: &Arc<Owner>,
        name: &str,
        layout: Layout,
        coverage: Coverage,
        nodes: Vec<Node>,
        observer: &dyn Observer,
        fill: impl FnOnce(&mut Writer) -> Result<Vec<String>>,
    ) -> Result<Stored> {
        check_name(Named::Archive, name)?;
        self.membership.worker()?;
        // Another home may have stored or removed the version that this one is to follow.
        self.surveyor.glance(&nodes);
        let gate = self.gatekeeper.open()?.sparing_the_unreachable()?;
        for archive in gate.drop_abandoned()? {
            gate.free(Scope::archive(&archive))?;
        }

        let throttle = Throttle::new(self.config.put_bandwidth);
        let job = OwnerJob { owner: self, observer, throttle: &throttle };
        let mut writer = Writer::new(job, name, layout, coverage, nodes)?;
        let mut skipped = Vec::new();
        let outcome = fill(&mut writer).map(|left_out| skipped = left_out);
        writer.finish(outcome)?;
        Ok(Stored {
            name: name.to_owned(),
            version: writer.version.number,
            bytes: writer.version.bytes,
            new_bytes: writer.new_bytes,
            scheme: writer.layout.scheme,
            nodes: writer.holders.into_iter().collect(),
            copies: writer.fewest,
            copies_wanted: writer.layout.copies,
            skipped,
            collapsed: writer.version.is_collapsed(),
        })
    }

    pub(super) fn candidates(&self, named: &[String]) -> Result<Vec<Node>> {
        let mut nodes = self.catalog.read(|tx| match named {
            [] => tx.nodes(),
            _ => named.iter().map(|name| tx.node_named(name.trim())).collect(),
        })?;
        nodes.sort_by_key(|node| node.id);
        nodes.dedup_by_key(|node| node.id);
        match nodes.iter().find(|node| node.draining && !named.is_empty()) {
            Some(node) => Err(Error::failed(format!("node {:?} is being drained", node.name))
                .hint("`holdfast node drain --cancel` ends that")),
            None if nodes.is_empty() => Err(Error::failed("there are no nodes yet").hint(
                "start one with `holdfast serve`, and add it with `holdfast node add NAME TICKET`",
            )),
            None => Ok(nodes),
        }
    }
}

fn store_path(writer: &mut Writer, path: &Path) -> Result<Vec<String>> {
    let kind = path.metadata().map_err(|error| unreadable(path, &error))?;
    writer.own_files.refuse(path, &kind)?;
    writer.find_reusable()?;
    if kind.is_dir() {
        return walk::store_folder(writer, path, &kind, &GlobSet::empty());
    }
    if !kind.is_file() {
        return Err(Error::failed(format!("{} is neither a file nor a folder", path.display()))
            .hint(
                "to store what a device or a pipe gives, use `holdfast put - --name NAME < PATH`",
            ));
    }
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
    let (metadata, file) = opened.map_err(|error| unreadable(path, &error))?;
    (writer.version.bytes, writer.version.content) =
        (metadata.len(), Content::File((&metadata).into()));
    let previous = writer
        .previous
        .as_ref()
        .filter(|previous| !matches!(previous.content, Content::Folder { .. }));
    let old = previous
        .filter(|_| metadata.len() > 0)
        .map(|previous| previous.volumes.clone())
        .unwrap_or_default();
    let pieces = writer.store_file(&file, path, &metadata, &old, None)?;
    writer.seal(pieces.into_iter().map(|(id, _)| id).collect()).map(|()| Vec::new())
}

fn store_stream(writer: &mut Writer, stream: &mut dyn Read) -> Result<Vec<String>> {
    let owner = writer.job.owner;
    // A producer's own failure comes through as it is.
    let unread = |error: io::Error| {
        error.downcast().unwrap_or_else(|error| Error::io("read the input", &error))
    };
    let (mut stream, mut volumes) = (BufReader::with_capacity(CHUNK, stream), Vec::new());
    loop {
        let (spool, step, mut length) = (owner.spools.create()?, writer.job.step("read", 0), 0);
        let ended = loop {
            let arrived = stream.fill_buf().map_err(unread)?;
            let taken =
                arrived.len().min((writer.layout.pack_size(&owner.config) - length) as usize);
            if taken == 0 {
                break arrived.is_empty();
            }
            spool.write_at(length, &arrived[..taken])?;
            stream.consume(taken);
            length += taken as u64;
            step.advance(taken)?;
        };
        // A writer that was interrupted along with us ends its stream early.
        owner.shutdown.check()?;
        let id = Id::random();
        writer.version.bytes += length;
        writer.store(id, Input::new(&spool.window(length), length), ended && volumes.is_empty())?;
        volumes.push(id);
        if ended {
            writer.seal(volumes)?;
            return Ok(Vec::new());
        }
    }
}
