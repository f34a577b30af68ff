//! A volume and a node, both in memory.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use holdfast_por::*;

pub struct Bench {
    pub data: Vec<u8>,
    pub code: OuterCode,
    pub hash: Digest,
    pub replica: Replica,
    /// What the node holds: each block with its tag.
    pub units: Vec<Vec<u8>>,
    pub stream: Stream,
    sets: Mutex<Vec<(Basis, Prepared)>>,
}

impl Bench {
    pub fn new(scheme: Scheme, bytes: usize, seed: u8) -> Bench {
        Bench::coded(scheme, Geometry::new(bytes as u64), seed)
    }

    pub fn coded(scheme: Scheme, geometry: Geometry, seed: u8) -> Bench {
        let bytes = geometry.bytes as usize;
        let mut stream = Stream::new(&Seed([seed; 32]));
        let data = stream.bytes(bytes);

        let code = OuterCode::new(&Key::new(stream.array()), geometry);
        let hash = Digest::from(&*code.hasher().update(&data));
        let parity = Memory::default();
        code.encode(&Memory::new(data.clone()), &parity).unwrap();

        let mut plain = data.clone();
        plain.resize(bytes.next_multiple_of(BLOCK), 0);
        plain.extend(parity.to_vec());

        let key = Key::new(stream.array());
        let secret = stream.bytes(scheme.secret_bytes(geometry));
        let replica = Replica::new(scheme, &key, geometry, secret);
        let units = sealed_units(&replica, &plain);
        assert_eq!(units.len() as u64, replica.shape().blocks());

        Bench {
            data,
            code,
            hash,
            replica,
            units,
            stream,
            sets: Mutex::default(),
        }
    }

    /// What to expect for the first `count` challenges of a batch.
    pub fn expected(&self, batch: &Seed, count: u32) -> Vec<Option<Expected>> {
        let Some(mut precomputer) = self.replica.precompute(batch, count) else {
            return vec![None; count as usize];
        };

        for (at, unit) in (0..).zip(&self.units) {
            precomputer.absorb(at, unit);
        }
        precomputer.finish().into_iter().map(Some).collect()
    }

    /// The answer, from the last few sets if it can be.
    pub fn prepared(&self, challenge: &Challenge) -> Answer {
        let mut sets = self.sets.lock().unwrap();
        if let Some((_, prepared)) = sets.iter().find(|(basis, _)| *basis == challenge.basis) {
            return prepared.respond(challenge).unwrap();
        }

        sets.truncate(3);
        let prepared = Prepared::load(challenge, self).unwrap();
        let answer = prepared.respond(challenge).unwrap();
        sets.insert(0, (challenge.basis.clone(), prepared));
        answer
    }

    pub fn rot(&mut self, blocks: impl IntoIterator<Item = u64>) {
        for block in blocks {
            self.units[block as usize][self.stream.below(BLOCK as u64) as usize] ^= 0x40;
        }
    }

    pub fn rot_share(&mut self, share: f64) {
        let count = self.units.len();
        let blocks = self
            .stream
            .distinct((count as f64 * share) as usize, count as u64);
        self.rot(blocks);
    }

    /// Runs `work` on an empty salvage, and checks that "whole" means the right bytes.
    pub fn salvage(&self, work: impl FnOnce(&Salvage) -> bool) -> bool {
        let data = Memory::default();
        let parity = Memory::default();

        let whole = work(&Salvage::new(&self.code, self.hash, &data, &parity));
        assert!(!whole || data.to_vec() == self.data);
        whole
    }

    pub fn download(&self, salvage: &Salvage) {
        for (at, unit) in (0..).zip(&self.units) {
            self.replica
                .open(at, &mut unit.clone(), &[], salvage)
                .unwrap();
        }
    }

    pub fn decodes(&self) -> bool {
        self.salvage(|salvage| {
            self.download(salvage);
            salvage.decode().unwrap()
        })
    }

    /// Extracts from a node that passes each honest answer through `cheat`. Gives the number of
    /// challenges if the volume came back.
    pub fn extracts(
        &self,
        cheat: impl Fn(&Challenge, Answer) -> Option<Answer> + Sync,
    ) -> Option<u64> {
        let node = Node {
            bench: self,
            cheat,
            asked: AtomicU64::new(0),
        };
        let extract = |salvage: &Salvage| {
            self.replica
                .extract(&node, salvage, &Memory::default(), Seed([99; 32]))
                .unwrap()
        };
        self.salvage(extract).then(|| node.asked.load(Relaxed))
    }
}

/// Each stored block with its tag, from the `plain` coded blocks.
fn sealed_units(replica: &Replica, plain: &[u8]) -> Vec<Vec<u8>> {
    let tag_bytes = usize::from(replica.shape().tag_bytes);
    let mut feeding = Feeding::default();
    let mut units = Vec::new();

    for chunk in plain.chunks(200 * BLOCK) {
        replica.feed(&mut feeding, chunk, |_, parcel| {
            let (blocks, tags) = parcel.split_at(parcel.len() / (BLOCK + tag_bytes) * BLOCK);
            for (at, block) in blocks.chunks(BLOCK).enumerate() {
                units.push([block, &tags[at * tag_bytes..][..tag_bytes]].concat());
            }
            true
        });
    }
    units
}

impl Stored for Bench {
    fn shape(&self) -> Shape {
        self.replica.shape()
    }

    fn read(&self, first: u64, blocks: &mut [u8], tags: &mut [u8]) -> Result<(), Refusal> {
        let size = usize::from(self.shape().tag_bytes);
        for (at, block) in blocks.chunks_mut(BLOCK).enumerate() {
            let unit = &self.units[first as usize + at];
            block.copy_from_slice(&unit[..BLOCK]);
            tags[at * size..][..size].copy_from_slice(&unit[BLOCK..]);
        }
        Ok(())
    }
}

pub struct Node<'a, F> {
    pub bench: &'a Bench,
    pub cheat: F,
    pub asked: AtomicU64,
}

impl<F: Fn(&Challenge, Answer) -> Option<Answer> + Sync> Oracle for Node<'_, F> {
    fn ask(&self, challenges: &[Challenge]) -> io::Result<Vec<Option<Answer>>> {
        self.asked.fetch_add(challenges.len() as u64, Relaxed);

        let mut answers = Vec::new();
        for same in challenges.chunk_by(|a, b| a.basis == b.basis) {
            let prepared = Prepared::load(&same[0], self.bench).unwrap();
            for challenge in same {
                let honest = prepared.respond(challenge).unwrap();
                answers.push((self.cheat)(challenge, honest));
            }
        }
        Ok(answers)
    }
}

/// A seed that is always the same for the same value.
pub fn seed_of(value: &impl std::hash::Hash) -> Seed {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    Seed([0; 32]).child(BuildHasherDefault::<DefaultHasher>::default().hash_one(value))
}

pub fn chosen(value: &impl std::hash::Hash, share: f64) -> bool {
    Stream::new(&seed_of(value)).unit() < share
}

pub fn lie(share: f64) -> impl Fn(&Challenge, Answer) -> Option<Answer> + Sync {
    move |challenge, mut answer| {
        let which = (&challenge.basis, challenge.nonce);
        if chosen(&which, share) {
            Stream::new(&seed_of(&which)).fill(&mut answer[..64]);
        }
        Some(answer)
    }
}
