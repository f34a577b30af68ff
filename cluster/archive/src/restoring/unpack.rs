//! Restores a folder, or a part of one, from its index and its volumes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use common::{Doing, Error, Result};
use por::Medium;

use super::stage::{Stage, dress, dress_link};
use crate::index::{Entry, Extent, Item, as_path};
use crate::media;
use crate::media::{Restoring, Window};
use crate::spool::Spools;

/// Brings the volumes of a version.
pub trait Fetch {
    fn scratch(&self) -> &Spools;
    fn length(&self, volume: u32) -> Option<u64>;
    fn fetch(&mut self, volume: u32, into: &dyn Medium) -> Result<()>;
}

/// A path as the index spells it.
pub fn plain_path(typed: &[u8]) -> Vec<u8> {
    let names = typed.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    Vec::from_iter(names).join(&b'/')
}

/// The entries at and below `wanted`, with that as their root.
pub fn select(entries: Vec<Entry>, wanted: &[u8]) -> Vec<Entry> {
    let rebase = |entry: Entry| match entry.path.strip_prefix(wanted)? {
        _ if wanted.is_empty() => Some(entry),
        [] => Some(Entry { path: Vec::new(), ..entry }),
        [b'/', rest @ ..] => Some(Entry { path: rest.to_vec(), ..entry }),
        _ => None,
    };
    entries.into_iter().filter_map(rebase).collect()
}

fn below(root: &Path, entry: &Entry) -> PathBuf {
    if entry.path.is_empty() { root.to_owned() } else { root.join(as_path(&entry.path)) }
}

/// Restores all that can be had. Gives the paths that could not, and the first reason.
pub fn unpack(
    entries: &[Entry],
    out: &Path,
    stage: Stage,
    from: &mut dyn Fetch,
) -> Result<(Vec<PathBuf>, Option<Error>)> {
    let root = stage.root();
    let writing = |entry: &Entry| format!("write {}", below(out, entry).display());
    // For each volume, the pieces of files that lie in it: entry, place in the file, extent.
    let mut pieces: BTreeMap<u32, Vec<(usize, u64, Extent)>> = BTreeMap::new();
    for (index, entry) in entries.iter().enumerate() {
        let path = below(&root, entry);
        match &entry.item {
            Item::Folder => fs::create_dir(path),
            Item::Link(target) => std::os::unix::fs::symlink(as_path(target), &path)
                .map(|()| dress_link(&path, &entry.attributes)),
            Item::File { extents, .. } if extents.is_empty() => {
                File::create_new(path).and_then(|file| dress(&file, &entry.attributes))
            }
            Item::File { extents, .. } => {
                extents.iter().fold(0, |start, extent| {
                    pieces.entry(extent.volume).or_default().push((index, start, *extent));
                    start + extent.length
                });
                Ok(())
            }
        }
        .doing(|| writing(entry))?;
    }
    let (mut lost, mut cause, mut written) = (BTreeSet::new(), None, vec![0; entries.len()]);
    for (volume, pieces) in pieces {
        // A file's own volume goes straight into it; the others pass through the spool.
        let own =
            matches!(pieces[..], [(_, _, extent)] if Some(extent.length) == from.length(volume));
        let packed = if own { None } else { Some(from.scratch().create()?) };
        let mut outcome = packed.as_ref().map_or(Ok(()), |packed| from.fetch(volume, packed));
        let is_loss =
            |outcome: &Result<()>| outcome.as_ref().is_err_and(|error| error.is_unobtainable());
        for &(index, start, Extent { offset, length, .. }) in &pieces {
            let (entry, first) = (&entries[index], written[index] == 0);
            // What came of a volume that is beyond mending may still hold whole files.
            let spared = match (&packed, &entry.item) {
                (Some(packed), Item::File { hash: Some(hash), .. }) if is_loss(&outcome) => {
                    media::hash_and_copy(
                        blake3::Hasher::new(),
                        packed,
                        offset..offset + length,
                        |_, _| Ok(()),
                    )?
                    .finalize()
                        == *hash
                }
                _ => false,
            };
            if (outcome.is_ok() || spared) && !lost.contains(&index) {
                let opened = OpenOptions::new()
                    .read(true)
                    .write(true)
                    .create_new(first)
                    .open(below(&root, entry));
                let (file, mut end) = (opened.doing(|| writing(entry))?, start);
                match &packed {
                    None => {
                        outcome = from.fetch(
                            volume,
                            &Restoring(Window {
                                file: &file,
                                path: &below(out, entry),
                                start,
                                length,
                            }),
                        )
                    }
                    Some(packed) => media::copy(packed, offset..offset + length, |_, bytes| {
                        end += bytes.len() as u64;
                        file.write_all_at(bytes, end - bytes.len() as u64).doing(|| writing(entry))
                    })?,
                }
                written[index] += 1;
                if matches!(&entry.item, Item::File { extents, .. } if extents.len() == written[index])
                {
                    dress(&file, &entry.attributes).doing(|| writing(entry))?;
                }
            }
            if is_loss(&outcome) && !spared {
                lost.insert(index);
                cause = cause.filter(|first: &Error| first.is_damage()).or(outcome.clone().err());
            }
        }
        if !is_loss(&outcome) {
            outcome?;
        }
    }
    if let Some(error) = cause.clone().filter(|_| lost.contains(&0)) {
        return Err(error);
    }
    for &index in lost.iter().filter(|&&index| written[index] > 0) {
        fs::remove_file(below(&root, &entries[index])).doing(|| writing(&entries[index]))?;
    }
    stage.publish()?;
    // Folders come last and from the bottom up, since filling one changes its time.
    for entry in entries.iter().rev().filter(|entry| entry.item == Item::Folder) {
        File::open(below(out, entry))
            .and_then(|folder| dress(&folder, &entry.attributes))
            .doing(|| writing(entry))?;
    }
    Ok((lost.into_iter().map(|index| below(out, &entries[index])).collect(), cause))
}
