//! The way in for the fuzz targets.

use std::sync::Arc;

use por::{BLOCK, Key, Shape};
use wire::{Id, Identity, Target};

use crate::store::{Files, Store};

/// Reads a small replica that has these parts. Gives its parcel, and which blocks are missing.
pub fn read(shape: Shape, parts: &[(&str, Vec<u8>)]) -> (Vec<u8>, Vec<bool>) {
    let (root, owner, replica) = (
        tempfile::tempdir().unwrap(),
        Identity::new(&Key::new([1; 32])).id(),
        Id([1; 16]),
    );
    let folder = root.path().join(format!("replicas/{owner}/{replica}"));
    std::fs::create_dir_all(&folder).unwrap();
    parts
        .iter()
        .for_each(|(name, bytes)| std::fs::write(folder.join(name), bytes).unwrap());
    let store = Store::new(
        Arc::new(Files::open(root.path(), owner).unwrap()),
        None,
        false,
        Vec::new(),
    );
    let mut parcel = vec![0; shape.stored_bytes() as usize];
    let (blocks, tags) = parcel.split_at_mut(shape.blocks() as usize * BLOCK);
    let gaps = store
        .open(owner, Target { replica, shape }, u32::MAX)
        .unwrap()
        .read_parcel(0, blocks, tags)
        .unwrap();
    (
        parcel,
        (0..shape.blocks() as u16)
            .map(|at| gaps.blocks.contains(&at))
            .collect(),
    )
}
