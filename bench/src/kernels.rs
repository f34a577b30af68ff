//! The coders, on one core, over more data than any cache holds.

use std::hint::black_box;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use blst::MultiPoint;
use por::{BLOCK, Geometry, Isa, Key, Replica, Seed, Stream, stripe};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::lab::{row, timed};

const DATA: usize = 223;
const STRIPES: usize = 1000;

/// The least seconds of five runs.
fn best(mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    (0..5).try_fold(f64::MAX, |least, _| {
        let (seconds, outcome) = timed(&mut work);
        outcome.map(|()| seconds.min(least))
    })
}

fn compare(work: &str, ours: f64, theirs: f64) {
    let speed = |seconds: f64| {
        format!(
            "{:.2} GB/s",
            (STRIPES * DATA * BLOCK) as f64 / seconds / 1e9
        )
    };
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
    let (mut stream, zero) = (Stream::new(&Seed([1; 32])), [0; BLOCK]);
    let data = aligned(STRIPES * DATA * BLOCK);
    stream.fill(data);
    let [our_parity, their_parity, spare] = [STRIPES * 32 * BLOCK; 3].map(aligned);
    let ours = best(|| {
        for (data, parity) in data
            .chunks(DATA * BLOCK)
            .zip(our_parity.chunks_mut(32 * BLOCK))
        {
            stripe::encode(
                &Vec::from_iter(data.chunks(BLOCK).chain([&zero[..]])),
                &mut Vec::from_iter(parity.chunks_mut(BLOCK)),
            );
        }
        Ok(())
    })?;
    let mut encoder = ReedSolomonEncoder::new(DATA, 32, BLOCK)?;
    let theirs = best(|| {
        for (data, parity) in data
            .chunks(DATA * BLOCK)
            .zip(their_parity.chunks_mut(32 * BLOCK))
        {
            data.chunks(BLOCK)
                .try_for_each(|block| encoder.add_original_shard(block))?;
            encoder
                .encode()?
                .recovery_iter()
                .zip(parity.chunks_mut(BLOCK))
                .for_each(|(made, block)| block.copy_from_slice(made));
        }
        Ok(())
    })?;
    compare("Parity", ours, theirs);

    let reading = best(|| {
        for (data, parity) in data.chunks(DATA * BLOCK).zip(spare.chunks_mut(32 * BLOCK)) {
            // It takes one byte to fetch a cache line.
            black_box(data.iter().step_by(64).fold(0, |sum, byte| sum ^ byte));
            black_box(parity).fill(0);
        }
        Ok(())
    })?;
    compare("Only touching that memory", reading, theirs);

    // Each stripe loses 32 data blocks of its own.
    let losses = Vec::from_iter((0..STRIPES).map(|_| {
        Vec::from_iter(
            stream
                .distinct(32, DATA as u64)
                .into_iter()
                .map(|place| place as usize),
        )
    }));
    let ours = best(|| {
        for ((data, parity), lost) in data
            .chunks(DATA * BLOCK)
            .zip(our_parity.chunks(32 * BLOCK))
            .zip(&losses)
        {
            let mut word = Vec::from_iter(
                data.chunks(BLOCK)
                    .chain([&zero[..]])
                    .chain(parity.chunks(BLOCK)),
            );
            lost.iter().for_each(|&place| word[place] = &zero);
            let (place, block) = &black_box(stripe::recover(&word, lost))[0];
            ensure!(*block == data[place * BLOCK..][..BLOCK], "wrong block");
        }
        Ok(())
    })?;
    let mut decoder = ReedSolomonDecoder::new(DATA, 32, BLOCK)?;
    let theirs = best(|| {
        for ((data, parity), lost) in data
            .chunks(DATA * BLOCK)
            .zip(their_parity.chunks(32 * BLOCK))
            .zip(&losses)
        {
            data.chunks(BLOCK)
                .enumerate()
                .filter(|(place, _)| !lost.contains(place))
                .try_for_each(|(place, block)| decoder.add_original_shard(place, block))?;
            parity
                .chunks(BLOCK)
                .enumerate()
                .try_for_each(|(place, block)| decoder.add_recovery_shard(place, block))?;
            ensure!(
                decoder.decode()?.restored_original(lost[0])
                    == Some(&data[lost[0] * BLOCK..][..BLOCK]),
                "wrong block"
            );
        }
        Ok(())
    })?;
    compare("Erasure decoding", ours, theirs);
    Ok(())
}

/// Beside a product of 133 points for each block, which is how the paper tags.
fn public_tags() -> Result<()> {
    const BLOCKS: usize = 4096;
    let (mut stream, scheme) = (
        Stream::new(&Seed([2; 32])),
        "sw-public"
            .parse()
            .map_err(|error: String| anyhow!(error))?,
    );
    let (blocks, cores) = (
        stream.bytes(BLOCKS * BLOCK),
        std::thread::available_parallelism()?.get(),
    );
    let replica = Replica::new(
        scheme,
        &Key::new([3; 32]),
        Geometry::new(blocks.len() as u64),
        Vec::new(),
    );
    let ours = best(|| {
        black_box(replica.seal(0, &blocks));
        Ok(())
    })? / BLOCKS as f64;
    let point = |_| {
        blst::min_pk::SecretKey::key_gen(&stream.bytes(32), &[])
            .ok()
            .map(|key| key.sk_to_pk().into())
    };
    let points: Vec<blst::blst_p1_affine> = (0..133)
        .map(point)
        .collect::<Option<_>>()
        .context("no key")?;
    let theirs = best(|| {
        blocks.chunks(133 * 31).take(50).for_each(|sectors| {
            black_box(points.mult(sectors, 248));
        });
        Ok(())
    })? / 50.0;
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
    for isa in [Isa::Gfni, Isa::Avx2]
        .into_iter()
        .filter(|isa| isa.supported())
    {
        ensure!(
            Command::new(std::env::current_exe()?)
                .arg("kernels")
                .env("HOLDFAST_KERNEL", isa.name())
                .status()?
                .success(),
            "the {} kernels failed",
            isa.name()
        );
    }
    public_tags()
}
