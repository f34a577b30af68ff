//! The coders, on one core, over more data than any cache holds.

use std::hint::black_box;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use blst::MultiPoint;
use por::{BLOCK, Geometry, Isa, Key, Replica, Seed, Stream, stripe};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::lab::{quickest, row};

const DATA: usize = 223;
const PARITY: usize = 32;
const STRIPES: usize = 1000;
const RUNS: usize = 5;

fn compare(work: &str, ours: f64, theirs: f64) {
    let bytes = (STRIPES * DATA * BLOCK) as f64;
    let speed = |seconds: f64| format!("{:.2} GB/s", bytes / seconds / 1e9);

    row(&[
        &format!("{work}, {}", Isa::current().name()),
        &speed(ours),
        &format!("reed-solomon-simd {}", speed(theirs)),
        &format!("{:.1}×", theirs / ours),
    ]);
}

/// Room that begins on a cache line, as the encoder's own does. Both coders get such room.
fn aligned(bytes: usize) -> &'static mut [u8] {
    let room = vec![1; bytes + 64].leak();
    let lead = room.as_ptr().align_offset(64);
    &mut room[lead..][..bytes]
}

fn parity() -> Result<()> {
    let mut stream = Stream::new(&Seed([1; 32]));
    let data = aligned(STRIPES * DATA * BLOCK);
    stream.fill(data);
    let [our_parity, their_parity, spare] = [STRIPES * PARITY * BLOCK; 3].map(aligned);
    let zero = [0; BLOCK];

    let ours = quickest(RUNS, || {
        our_encoding(data, our_parity, &zero);
        Ok(())
    })?;
    let mut encoder = ReedSolomonEncoder::new(DATA, PARITY, BLOCK)?;
    let theirs = quickest(RUNS, || their_encoding(&mut encoder, data, their_parity))?;
    compare("Parity", ours, theirs);

    let touching = quickest(RUNS, || {
        touch(data, spare);
        Ok(())
    })?;
    compare("Only touching that memory", touching, theirs);

    let losses = Vec::from_iter((0..STRIPES).map(|_| lost_places(&mut stream)));
    let ours = quickest(RUNS, || our_decoding(data, our_parity, &zero, &losses))?;
    let mut decoder = ReedSolomonDecoder::new(DATA, PARITY, BLOCK)?;
    let theirs = quickest(RUNS, || {
        their_decoding(&mut decoder, data, their_parity, &losses)
    })?;
    compare("Erasure decoding", ours, theirs);
    Ok(())
}

/// The data of each stripe, with its parity.
fn stripes<'a>(data: &'a [u8], parity: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    data.chunks(DATA * BLOCK).zip(parity.chunks(PARITY * BLOCK))
}

fn stripes_mut<'a>(
    data: &'a [u8],
    parity: &'a mut [u8],
) -> impl Iterator<Item = (&'a [u8], &'a mut [u8])> {
    data.chunks(DATA * BLOCK)
        .zip(parity.chunks_mut(PARITY * BLOCK))
}

fn our_encoding(data: &[u8], parity: &mut [u8], zero: &[u8]) {
    for (data, parity) in stripes_mut(data, parity) {
        let data = Vec::from_iter(data.chunks(BLOCK).chain([zero]));
        let mut parity = Vec::from_iter(parity.chunks_mut(BLOCK));
        stripe::encode(&data, &mut parity);
    }
}

fn their_encoding(encoder: &mut ReedSolomonEncoder, data: &[u8], parity: &mut [u8]) -> Result<()> {
    for (data, parity) in stripes_mut(data, parity) {
        for block in data.chunks(BLOCK) {
            encoder.add_original_shard(block)?;
        }

        let encoded = encoder.encode()?;
        for (made, block) in encoded.recovery_iter().zip(parity.chunks_mut(BLOCK)) {
            block.copy_from_slice(made);
        }
    }
    Ok(())
}

fn touch(data: &[u8], parity: &mut [u8]) {
    for (data, parity) in stripes_mut(data, parity) {
        // It takes one byte to fetch a cache line.
        black_box(data.iter().step_by(64).fold(0, |sum, byte| sum ^ byte));
        black_box(parity).fill(0);
    }
}

/// Each stripe loses 32 data blocks of its own.
fn lost_places(stream: &mut Stream) -> Vec<usize> {
    let places = stream.distinct(PARITY, DATA as u64);
    places.into_iter().map(|place| place as usize).collect()
}

fn our_decoding(data: &[u8], parity: &[u8], zero: &[u8], losses: &[Vec<usize>]) -> Result<()> {
    for ((data, parity), lost) in stripes(data, parity).zip(losses) {
        let blocks = data.chunks(BLOCK).chain([zero]).chain(parity.chunks(BLOCK));
        let mut word = Vec::from_iter(blocks);
        for &place in lost {
            word[place] = zero;
        }

        let (place, block) = &black_box(stripe::recover(&word, lost))[0];
        ensure!(*block == data[place * BLOCK..][..BLOCK], "wrong block");
    }
    Ok(())
}

fn their_decoding(
    decoder: &mut ReedSolomonDecoder,
    data: &[u8],
    parity: &[u8],
    losses: &[Vec<usize>],
) -> Result<()> {
    for ((data, parity), lost) in stripes(data, parity).zip(losses) {
        for (place, block) in data.chunks(BLOCK).enumerate() {
            if !lost.contains(&place) {
                decoder.add_original_shard(place, block)?;
            }
        }
        for (place, block) in parity.chunks(BLOCK).enumerate() {
            decoder.add_recovery_shard(place, block)?;
        }

        let decoded = decoder.decode()?;
        let original = &data[lost[0] * BLOCK..][..BLOCK];
        ensure!(
            decoded.restored_original(lost[0]) == Some(original),
            "wrong block"
        );
    }
    Ok(())
}

/// Beside a product of 133 points for each block, which is how the paper tags.
fn public_tags() -> Result<()> {
    const BLOCKS: usize = 4096;

    let mut stream = Stream::new(&Seed([2; 32]));
    let scheme = "sw-public"
        .parse()
        .map_err(|error: String| anyhow!(error))?;
    let blocks = stream.bytes(BLOCKS * BLOCK);
    let cores = std::thread::available_parallelism()?.get();

    let geometry = Geometry::new(blocks.len() as u64);
    let replica = Replica::new(scheme, &Key::new([3; 32]), geometry, Vec::new());
    let sealing = quickest(RUNS, || {
        black_box(replica.seal(0, &blocks));
        Ok(())
    })?;
    let ours = sealing / BLOCKS as f64;

    let mut points: Vec<blst::blst_p1_affine> = Vec::new();
    for _ in 0..133 {
        let key = blst::min_pk::SecretKey::key_gen(&stream.bytes(32), &[]);
        points.push(key.ok().context("no key")?.sk_to_pk().into());
    }
    let multiplying = quickest(RUNS, || {
        for sectors in blocks.chunks(133 * 31).take(50) {
            black_box(points.mult(sectors, 248));
        }
        Ok(())
    })?;
    let theirs = multiplying / 50.0;

    row(&[
        &format!("`sw-public` tags, {cores} cores"),
        &format!("{:.0} blocks/s", 1.0 / ours),
        &format!("one product a block, {:.0}/s on one core", 1.0 / theirs),
        &format!("{:.0}× for each core", theirs / ours / cores as f64),
    ]);
    Ok(())
}

/// A process has one set of kernels, so each set gets a process.
pub fn run() -> Result<()> {
    if let Ok(name) = std::env::var("HOLDFAST_KERNEL") {
        ensure!(
            Isa::named(&name).is_some_and(Isa::force),
            "no {name} kernels here"
        );
        return parity();
    }

    for isa in [Isa::Gfni, Isa::Avx2] {
        if !isa.supported() {
            continue;
        }
        let status = Command::new(std::env::current_exe()?)
            .arg("kernels")
            .env("HOLDFAST_KERNEL", isa.name())
            .status()?;
        ensure!(status.success(), "the {} kernels failed", isa.name());
    }

    public_tags()
}
