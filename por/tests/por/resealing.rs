//! What a resumed upload sends shares no secret with what came before it.

use holdfast_por::*;

const BLOCKS: usize = 8;

fn replica(scheme: Scheme, resealings: &[Resealing]) -> Replica {
    let geometry = Geometry::new((BLOCKS * BLOCK) as u64);
    Replica::resealed(scheme, &Key::new([1; 32]), resealings, geometry, Vec::new())
}

fn resealing(first: u32, salt: u8) -> Resealing {
    let salt = [salt; 16];
    Resealing { first, salt }
}

#[test]
fn each_stretch_has_its_own_key_stream_and_its_own_pads() {
    let zeros = [0; BLOCKS * BLOCK];

    for name in ["sw", "fountain", "sw-public", "bjo"] {
        let scheme: Scheme = name.parse().unwrap();
        let plain = replica(scheme, &[]);
        let once = replica(scheme, &[resealing(3, 7)]);
        let again = replica(scheme, &[resealing(3, 8)]);
        let twice = replica(scheme, &[resealing(3, 7), resealing(6, 9)]);

        let differing = |one: &Replica, other: &Replica| {
            let differs = |&at: &u64| {
                one.seal(at, &zeros[..BLOCK])[..BLOCK] != other.seal(at, &zeros[..BLOCK])[..BLOCK]
            };
            Vec::from_iter((0..BLOCKS as u64).filter(differs))
        };
        assert_eq!(differing(&plain, &once), [3, 4, 5, 6, 7], "{name}");
        assert_eq!(differing(&once, &again), [3, 4, 5, 6, 7], "{name}");
        assert_eq!(differing(&once, &twice), [6, 7], "{name}");

        let mut parcel = twice.seal(0, &zeros);
        if scheme.is_tagged() {
            // The same encrypted bytes would have the same tag under the same pad.
            let shared = [true, true, true, true, true, true, false, false];
            assert_eq!(once.authentic(0, &parcel).unwrap(), shared, "{name}");
            assert_eq!(twice.authentic(0, &parcel).unwrap(), [true; BLOCKS]);
        }
        twice.decrypt(0, &mut parcel[..BLOCKS * BLOCK]);
        assert!(parcel[..BLOCKS * BLOCK] == zeros, "{name}");
    }
}

/// Version 3 of the stored form. These digests must never change.
#[test]
fn resealed_blocks_and_public_keys_are_unchanged() {
    let digests = ["sw", "sw-public"].map(|name| {
        let resealed = replica(name.parse().unwrap(), &[resealing(3, 7)]);

        let mut hasher = blake3::Hasher::new();
        hasher.update(&resealed.seal(0, &[5; BLOCKS * BLOCK]));
        hasher.update(&resealed.public_key().unwrap_or_default());
        hasher.finalize().to_hex()[..32].to_owned()
    });
    assert_eq!(
        digests,
        [
            "40bc5c5437740d16c9ec722ee740cf6f",
            "72f39b2deec5bcffe1199be293afa493"
        ]
    );
}
