//! `put`: stores a file, a folder or a stream as a new version of an archive.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use por::{Medium, Scheme};
use serde::Serialize;
use wire::Id;

use super::pack;
use super::writer::{Layout, Writer};
use crate::error::{Doing, Error, Result};
use crate::job::{Job, Observer, Throttle};
use crate::model::{Content, Node, check_name};
use crate::owner::Owner;
use crate::spool::{CHUNK, Spool, unreadable};
use crate::survey;

pub enum Source<'a> {
    Path(&'a Path),
    Stream(&'a mut dyn Read),
}

/// What is left out comes from the config.
#[derive(Clone, Debug, Default)]
pub struct Put {
    pub name: String,
    pub copies: Option<u8>,
    /// The nodes to choose from; all, if empty. By default each of them gets a copy.
    pub on: Vec<String>,
    pub scheme: Option<Scheme>,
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
}

impl Owner {
    /// Succeeds once at least one copy of everything is durable on a node.
    pub fn put(
        self: &Arc<Owner>,
        source: Source,
        put: &Put,
        observer: &dyn Observer,
    ) -> Result<Stored> {
        check_name("archive", &put.name)?;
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
        let layout = Layout { scheme: put.scheme.unwrap_or(self.config.scheme), copies };
        self.worker()?;
        survey::sweep_abandoned(self)?;
        let throttle = Throttle::new(self.config.put_bandwidth);
        let mut writer = Writer::new(
            Job { owner: self, observer, throttle: &throttle },
            &put.name,
            layout,
            nodes,
        )?;
        let mut skipped = Vec::new();
        let outcome = match source {
            Source::Stream(stream) => store_stream(&mut writer, stream),
            Source::Path(path) => store_path(&mut writer, path).map(|left_out| skipped = left_out),
        };
        writer.finish(outcome)?;
        Ok(Stored {
            name: put.name.clone(),
            version: writer.version.number,
            bytes: writer.version.bytes,
            new_bytes: writer.new_bytes,
            scheme: layout.scheme,
            nodes: writer.holders.into_iter().collect(),
            copies: writer.fewest,
            copies_wanted: copies,
            skipped,
        })
    }

    fn candidates(&self, named: &[String]) -> Result<Vec<Node>> {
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
    writer.find_reusable()?;
    if kind.is_dir() {
        return pack::store_folder(writer, path, &kind);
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
    let pieces = writer.store_file(&file, path, &metadata, &old, true)?;
    writer.seal(pieces.into_iter().map(|(id, _)| id).collect()).map(|()| Vec::new())
}

fn store_stream(writer: &mut Writer, stream: &mut dyn Read) -> Result<()> {
    let (owner, reading) = (writer.job.owner, || "read standard input");
    let (mut stream, mut volumes) = (BufReader::with_capacity(CHUNK, stream), Vec::new());
    loop {
        let (spool, step, mut length) = (Spool::new(owner)?, writer.job.step("read", 0), 0);
        let ended = loop {
            let arrived = stream.fill_buf().doing(reading)?;
            let taken = arrived.len().min((owner.config.pack_size - length) as usize);
            if taken == 0 {
                break arrived.is_empty();
            }
            spool.write_at(length, &arrived[..taken])?;
            stream.consume(taken);
            length += taken as u64;
            step.advance(taken)?;
        };
        // A writer that was interrupted along with us ends its stream early.
        owner.go_on()?;
        let id = Id::random();
        writer.version.bytes += length;
        writer.store(id, &spool.window(length), length, ended && volumes.is_empty(), &|| Ok(()))?;
        volumes.push(id);
        if ended {
            return writer.seal(volumes);
        }
    }
}
