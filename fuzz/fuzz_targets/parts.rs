//! Any bytes as the parts of a replica: read by a node, and then decoded by the owner.
#![no_main]

use por::{Digest, Geometry, Key, Memory, OuterCode, Replica, Salvage, Scheme};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[tagged, data, parity, tags], patch)) = bytes.split_first_chunk() else {
        return;
    };
    let (key, geometry) = (Key::new([1; 32]), Geometry::new(5000));
    let replica = Replica::new(
        if tagged % 2 == 0 {
            Scheme::SW
        } else {
            Scheme::BJO
        },
        &key,
        geometry,
        Vec::new(),
    );
    let part = |length: usize| Vec::from_iter(patch.iter().copied().cycle().take(length));
    let parts = [
        ("data", part(usize::from(data) * 40)),
        ("parity", part(usize::from(parity) * 600)),
        ("tags", part(usize::from(tags) * 3)),
        ("patch-0", [b"HFP1", patch, &part(9000)].concat()),
        ("patch-1", patch.to_vec()),
    ];
    let (mut parcel, missing) = node::fuzz::read(replica.shape(), &parts);
    let (code, data, parity) = (
        OuterCode::new(&key, geometry),
        Memory::default(),
        Memory::default(),
    );
    let salvage = Salvage::new(
        &code,
        Digest::from(&*code.hasher().update(&[7; 5000])),
        &data,
        &parity,
    );
    replica.open(0, &mut parcel, &missing, &salvage).unwrap();
    assert!(!salvage.decode().unwrap() || data.to_vec() == [7; 5000]);
});
