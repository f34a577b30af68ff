//! Seeded files, and damage to replicas on disk.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use por::{Seed, Stream};

use super::BLOCK;

pub fn stream(seed: &[u8]) -> Stream {
    Stream::new(&Seed(blake3::hash(seed).into()))
}

/// Writes noise that follows from the file's name and length.
pub fn noise(path: &Path, bytes: u64) {
    let mut source = blake3::Hasher::new()
        .update(path.file_name().unwrap().as_bytes())
        .update(&bytes.to_le_bytes())
        .finalize_xof();
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let (mut file, mut buffer) = (
        File::create(path).unwrap(),
        vec![0; bytes.min(1 << 20) as usize],
    );
    for done in (0..bytes).step_by(1 << 20) {
        source.fill(&mut buffer);
        file.write_all(&buffer[..(bytes - done).min(1 << 20) as usize])
            .unwrap();
    }
}

/// Makes a file that no command which this thread starts from now on can read, even as root.
pub fn unreadable(path: &Path) {
    use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

    if rustix::process::geteuid().is_root() {
        remove_capability_from_bounding_set(CapabilitySet::DAC_OVERRIDE).unwrap();
        remove_capability_from_bounding_set(CapabilitySet::DAC_READ_SEARCH).unwrap();
    }
    fs::write(path, "secret").unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o000)).unwrap();
}

pub fn children(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(
        fs::read_dir(folder)
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().path()),
    );
    paths.sort();
    paths
}

/// Everything at and below `root`, by its path from there.
pub fn walk(root: &Path) -> BTreeMap<PathBuf, fs::Metadata> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = pending.pop() {
        let Ok(metadata) = path.symlink_metadata() else {
            continue;
        };
        pending.extend(if metadata.is_dir() {
            children(&path)
        } else {
            Vec::new()
        });
        found.insert(path.strip_prefix(root).unwrap().to_owned(), metadata);
    }
    found
}

/// Each path with its file's hash, or its link's target.
pub fn contents(root: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |(relative, metadata): (PathBuf, fs::Metadata)| {
        let path = if relative.as_os_str().is_empty() {
            root.to_owned()
        } else {
            root.join(&relative)
        };
        let content = match metadata.is_file() {
            true => blake3::Hasher::new()
                .update_reader(File::open(&path).unwrap())
                .unwrap()
                .finalize()
                .to_string(),
            false => format!("{:?}", fs::read_link(&path).ok()),
        };
        (relative, content)
    };
    assert!(root.symlink_metadata().is_ok(), "there is no {root:?}");
    walk(root).into_iter().map(describe).collect()
}

/// Each path with its mode and time.
pub fn attributes(root: &Path) -> BTreeMap<PathBuf, (u32, i64, i64)> {
    walk(root)
        .into_iter()
        .map(|(path, file)| (path, (file.mode(), file.mtime(), file.mtime_nsec())))
        .collect()
}

pub fn bytes_below(root: &Path) -> u64 {
    walk(root)
        .values()
        .filter(|file| file.is_file())
        .map(fs::Metadata::len)
        .sum()
}

fn blocks_in(part: &Path) -> u64 {
    part.metadata().map_or(0, |file| file.len() / BLOCK)
}

pub fn blocks(replica: &Path) -> u64 {
    blocks_in(&replica.join("data")) + blocks_in(&replica.join("parity"))
}

/// Inverts the byte at `offset`.
pub fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (
        File::options().read(true).write(true).open(path).unwrap(),
        [0],
    );
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Spoils blocks of a replica, counted through its data and then its parity. Doing it twice undoes it.
pub fn damage(replica: &Path, which: impl IntoIterator<Item = u64>) {
    let data = blocks_in(&replica.join("data"));
    for block in which {
        let (part, index) = if block < data {
            ("data", block)
        } else {
            ("parity", block - data)
        };
        flip(&replica.join(part), index * BLOCK + block * 37 % BLOCK);
    }
}

/// Spoils a share of a replica's blocks, scattered.
pub fn rot(replica: &Path, share: f64) {
    let all = blocks(replica);
    damage(
        replica,
        stream(b"rot").distinct((all as f64 * share).ceil() as usize, all),
    );
}

pub fn zero(part: &Path) {
    let length = part.metadata().unwrap().len();
    File::create(part).unwrap().set_len(length).unwrap();
}
