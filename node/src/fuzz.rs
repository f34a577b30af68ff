//! The way in for the fuzz targets.

use std::sync::Arc;

use por::{BLOCK, Key, Shape};
use wire::{Id, Identity, Target};

use crate::store::{ALL_PATCHES, Files, Policy, Store};

/// Reads a small replica that has these parts. Gives its parcel, and which blocks are missing.
pub fn read(shape: Shape, parts: &[(&str, Vec<u8>)]) -> (Vec<u8>, Vec<bool>) {
    let root = tempfile::tempdir().unwrap();
    let owner = Identity::new(&Key::new([1; 32])).id();
    let replica = Id([1; 16]);

    let folder = root.path().join(format!("replicas/{owner}/{replica}"));
    std::fs::create_dir_all(&folder).unwrap();
    for (name, bytes) in parts {
        std::fs::write(folder.join(name), bytes).unwrap();
    }

    let files = Files::open(root.path(), owner).unwrap();
    let store = Store::new(Arc::new(files), Policy::default());
    let target = Target { replica, shape };
    let opened = store.open(owner, target, ALL_PATCHES).unwrap();

    let mut parcel = vec![0; shape.stored_bytes() as usize];
    let (blocks, tags) = parcel.split_at_mut(shape.blocks() as usize * BLOCK);
    let gaps = opened.read_parcel(0, blocks, tags).unwrap();

    let missing = (0..shape.blocks() as u16)
        .map(|at| gaps.blocks.contains(&at))
        .collect();
    (parcel, missing)
}
