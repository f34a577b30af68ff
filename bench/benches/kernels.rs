//! The loops that touch every byte, in cache. `HOLDFAST_KERNEL` chooses the instruction set.

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput, criterion_group, criterion_main};
use por::{
    BLOCK, Geometry, Isa, Key, Prepared, Refusal, Replica, Scheme, Seed, Shape, Stored, Stream,
    respond, stripe,
};

const BLOCKS: usize = 1024;

/// A parcel that stands for a whole replica.
struct InMemory {
    shape: Shape,
    parcel: Vec<u8>,
}

impl Stored for InMemory {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn read(&self, first: u64, blocks: &mut [u8], tags: &mut [u8]) -> Result<(), Refusal> {
        let (all_blocks, all_tags) = self.parcel.split_at(BLOCKS * BLOCK);
        let first = first as usize;
        let tag_bytes = usize::from(self.shape.tag_bytes);

        blocks.copy_from_slice(&all_blocks[first * BLOCK..][..blocks.len()]);
        tags.copy_from_slice(&all_tags[first * tag_bytes..][..tags.len()]);
        Ok(())
    }
}

fn kernels(criterion: &mut Criterion) {
    let forced = std::env::var("HOLDFAST_KERNEL").ok();
    assert!(
        forced.is_none_or(|name| Isa::named(&name).is_some_and(Isa::force)),
        "no such kernels here"
    );

    let mut group = criterion.benchmark_group(Isa::current().name());
    let seed = Seed([1; 32]);
    let data = Stream::new(&seed).bytes(BLOCKS * BLOCK);

    outer_code(&mut group, &data);
    for scheme in [Scheme::SW, Scheme::BJO] {
        audit(&mut group, scheme, &seed, &data);
    }
}

fn outer_code(group: &mut BenchmarkGroup<WallTime>, data: &[u8]) {
    let word = Vec::from_iter(data.chunks(BLOCK).take(256));
    let mut parity = vec![0; 32 * BLOCK];

    group.throughput(Throughput::Bytes(223 * BLOCK as u64));
    group.bench_function("parity", |bencher| {
        bencher.iter(|| stripe::encode(&word[..224], &mut Vec::from_iter(parity.chunks_mut(BLOCK))))
    });
    group.bench_function("erasures", |bencher| {
        bencher.iter(|| stripe::recover(&word, &[3, 50, 99, 140, 200]))
    });
}

fn audit(group: &mut BenchmarkGroup<WallTime>, scheme: Scheme, seed: &Seed, data: &[u8]) {
    let geometry = Geometry::new(864 * BLOCK as u64);
    let replica = Replica::new(scheme, &Key::new([2; 32]), geometry, Vec::new());
    let stored = InMemory {
        shape: replica.shape(),
        parcel: replica.seal(0, data),
    };
    let challenge = replica.challenge(seed, 0);

    group.throughput(Throughput::Bytes(data.len() as u64));
    group.bench_function(format!("{scheme} seal"), |bencher| {
        bencher.iter(|| replica.seal(0, data))
    });

    group.throughput(Throughput::Elements(1));
    group.bench_function(format!("{scheme} response"), |bencher| {
        bencher.iter(|| respond(&challenge, &stored))
    });
    group.bench_function(format!("{scheme} inner code"), |bencher| {
        bencher.iter(|| Prepared::load(&challenge, &stored))
    });
}

criterion_group!(benches, kernels);
criterion_main!(benches);
