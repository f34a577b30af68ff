use holdfast_por::*;

use crate::bench::Bench;

const SIZE: usize = 12 << 20;

#[test]
fn every_size_around_a_block_and_a_stripe_survives_losing_its_ends() {
    for scheme in [Scheme::SW, Scheme::BJO] {
        for bytes in [
            0,
            1,
            4095,
            4096,
            4097,
            223 * 4096 - 1,
            223 * 4096,
            223 * 4096 + 1,
        ] {
            let mut bench = Bench::new(scheme, bytes, 1);
            bench.rot([0, bytes as u64 / 4097, bench.units.len() as u64 - 1]);
            assert!(bench.decodes(), "{scheme} {bytes}");
        }
    }
}

#[test]
fn damage_is_mended_however_it_is_placed() {
    for (scheme, share) in [(Scheme::SW, 0.03), (Scheme::BJO, 0.007)] {
        let blocks = Geometry::new(SIZE as u64).blocks();
        let stripes = Geometry::new(SIZE as u64).stripes();
        let count = (blocks as f64 * share) as u64;

        for stride in [1, stripes, blocks / count] {
            let mut bench = Bench::new(scheme, SIZE, 2);
            bench.rot((0..count).map(|at| at * stride));
            assert!(bench.decodes(), "{scheme} at a stride of {stride}");
        }
    }
}

#[test]
fn a_volume_comes_back_with_every_tag_destroyed() {
    let mut bench = Bench::new(Scheme::SW, SIZE, 3);
    for unit in &mut bench.units {
        unit[BLOCK..].fill(0);
    }
    bench.rot_share(0.007);
    assert!(bench.decodes());
}

#[test]
fn too_much_damage_is_never_called_whole() {
    for (scheme, share) in [(Scheme::SW, 0.2), (Scheme::BJO, 0.1)] {
        let mut bench = Bench::new(scheme, 4 << 20, 4);
        bench.rot_share(share);
        assert!(!bench.decodes());
    }
}

#[test]
fn two_hopeless_replicas_pool_into_a_whole_volume() {
    for (scheme, share) in [(Scheme::SW, 0.2), (Scheme::BJO, 0.06)] {
        let mut pair = [0, 1].map(|_| Bench::new(scheme, 4 << 20, 5));
        let blocks = pair[0].units.len() as u64;
        for (bench, offset) in pair.iter_mut().zip([0, 7]) {
            let step = if scheme == Scheme::SW { 1 } else { 2 };
            bench.rot(
                (0..(blocks as f64 * share) as u64).map(|at| offset * blocks / 14 + at * step),
            );
        }

        assert!(scheme == Scheme::BJO || !pair[0].decodes());
        assert!(pair[0].salvage(|salvage| {
            for bench in &pair {
                bench.download(salvage);
            }
            salvage.decode().unwrap()
        }));
    }
}

#[test]
fn the_checksum_tells_two_reads_apart() {
    let bench = Bench::new(Scheme::SW, 300 * BLOCK, 6);
    let by_rows = bench
        .code
        .encode(&Memory::new(bench.data.clone()), &Memory::default())
        .unwrap();
    let checksum = bench.code.checksum();
    assert_eq!(by_rows, checksum.of(0, &bench.data));

    let mut flipped = bench.data.clone();
    flipped[77_777] ^= 1;
    assert_ne!(by_rows, checksum.of(0, &flipped));

    let mut swapped = bench.data.clone();
    swapped.rotate_left(BLOCK);
    assert_ne!(by_rows, checksum.of(0, &swapped));
}

#[test]
fn what_is_asked_for_next_does_not_show_which_stripes_were_decoded() {
    let mut bench = Bench::new(Scheme::SW, SIZE, 7);
    bench.rot_share(0.12);
    bench.salvage(|salvage| {
        bench.download(salvage);
        let lacking = || Vec::from_iter(salvage.lacking(0..bench.units.len() as u64));
        let before = lacking();
        assert!(!salvage.decode().unwrap() && salvage.corrected() > 0);
        assert_eq!(lacking(), before);
        false
    });
}
