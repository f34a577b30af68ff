//! Any bytes as the answer to a challenge, under every scheme. None may pass.
#![no_main]

use std::sync::LazyLock;

use por::{Geometry, Key, Replica, Scheme, Seed};

static REPLICAS: LazyLock<Vec<Replica>> = LazyLock::new(|| {
    let (key, geometry) = (Key::new([1; 32]), Geometry::new(200_000));
    let replica = |scheme: Scheme| {
        let secret = por::Stream::new(&Seed([2; 32])).bytes(scheme.secret_bytes(geometry));
        Replica::new(scheme, &key, geometry, secret)
    };
    Scheme::all().map(replica).collect()
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[scheme, index], pattern)) = bytes.split_first_chunk() else {
        return;
    };
    let replica = &REPLICAS[usize::from(scheme) % REPLICAS.len()];
    let challenge = replica.challenge(&Seed([3; 32]), index.into());
    let length = challenge.answer_bytes(replica.shape());
    // The end of an answer is where its tag is, so that is where the bytes go.
    let mut answer = vec![0; length.saturating_sub(pattern.len())];
    answer.extend(pattern);
    assert!(!replica.verify(&challenge, &answer, Some(&[0x5a; 16])));
});
