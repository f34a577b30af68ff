//! Version 1 of the stored form, for a volume too large to keep as a fixture: one with whole
//! tiles, a partial one, and imagined zeros. These digests must never change.

use holdfast_por::*;

use crate::bench::Bench;

#[test]
fn version_1_is_unchanged() {
    let digests = [(Scheme::SW, 130 << 20), (Scheme::BJO, 5 << 20)].map(|(scheme, bytes)| {
        let bench = Bench::new(scheme, bytes + 1, 1);

        let mut hasher = blake3::Hasher::new();
        for unit in &bench.units {
            hasher.update(unit);
        }
        for index in 0..20 {
            hasher.update(&respond(&bench.replica.probe(&Seed([index; 32])), &bench).unwrap());
        }
        hasher.finalize().to_hex()[..32].to_owned()
    });
    assert_eq!(
        digests,
        [
            "66d8856910d5d9a563cfafd7c7e93b46",
            "3bf6ac21123c43766960aee4128c08d2"
        ]
    );
}

/// Sentinels make a replica too large for a fixture, however small its volume.
#[test]
fn version_1_of_sentinels_is_unchanged() {
    let bench = Bench::new("sentinel".parse().unwrap(), 5000, 1);

    let mut hasher = blake3::Hasher::new();
    for index in (0..16_384).step_by(100) {
        hasher.update(&respond(&bench.replica.challenge(&Seed([0; 32]), index), &bench).unwrap());
    }
    assert_eq!(
        &hasher.finalize().to_hex()[..32],
        "0773cc338aa585fdab1529564b20a967"
    );
}
