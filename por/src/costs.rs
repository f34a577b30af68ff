//! What a scheme will cost, and what it will prove, before anything is stored.

use serde::Serialize;

use crate::challenge::Basis;
use crate::geometry::{BLOCK, Geometry};
use crate::random::{Seed, Stream};
use crate::scheme::Scheme;
use crate::statistics::wald::Wald;

/// QUIC's share of a challenge and its answer: headers, acknowledgements and the request's frame.
const FRAMING_BYTES: f64 = 170.0;
/// What QUIC adds besides, for each byte of them.
const FRAMING_RATE: f64 = 0.025;
/// A handshake, and the proof of the manifest.
const OPENING: f64 = 5000.0;
/// Requests to a bucket beside the challenges: three for the manifest, and five with which `audit`
/// first asks the node for its records and replicas.
const STORE_OPENING: u64 = 8;

#[derive(Clone, Debug)]
pub struct Question {
    pub scheme: Scheme,
    pub bytes: u64,
    /// The most in one volume, if that is less than the scheme allows.
    pub volume_bytes: u64,
    /// The bytes of an index that has a volume of its own.
    pub index_bytes: Option<u64>,
    /// Replicas have blocks of 4 KiB. Others serve to follow the papers' examples.
    pub block: u64,
    pub parity: u8,
    /// λ and α.
    pub risks: (f64, f64),
    /// The share of blocks whose loss is to be noticed.
    pub loss: f64,
}

/// For one copy of the data. Limits and times are those of its largest volume.
#[derive(Clone, Debug, Serialize)]
pub struct Costs {
    pub scheme: Scheme,
    pub volumes: u64,
    pub epsilon_limit: f64,
    pub tolerated_damage: f64,
    pub challenges_per_round: u64,
    pub stored_bytes: u64,
    /// An estimate of the traffic.
    pub bytes_per_round: u64,
    /// The ranged requests that a node makes to a bucket, and one listing for each challenge.
    pub store_requests_per_round: u64,
    /// What those read, which is the traffic of a store with no node.
    pub store_bytes_per_round: u64,
    /// What the owner must keep besides the key.
    pub secret_bytes: u64,
    /// The ε of a replica with that loss, and the rounds until a challenge first fails, on average.
    pub epsilon_at_loss: f64,
    pub rounds_to_detect: f64,
}

/// What one challenge costs, on average.
struct ChallengeCosts {
    traffic_bytes: f64,
    read_bytes: f64,
    store_requests: f64,
}

/// What one round on one replica costs.
#[derive(Clone, Copy, Debug)]
pub struct RoundCosts {
    pub traffic_bytes: u64,
    /// What is read of the replica, which is the traffic if it is in a store with no node.
    pub read_bytes: u64,
    pub store_requests: u64,
}

impl RoundCosts {
    /// For a round of so many `challenges`.
    pub fn of(scheme: Scheme, geometry: Geometry, challenges: u32) -> RoundCosts {
        challenge_costs(scheme, geometry, BLOCK as u64).times(challenges.into())
    }
}

impl ChallengeCosts {
    fn times(&self, round: f64) -> RoundCosts {
        RoundCosts {
            traffic_bytes: (round * self.traffic_bytes + OPENING) as u64,
            read_bytes: (round * self.read_bytes) as u64,
            store_requests: (round * self.store_requests) as u64 + STORE_OPENING,
        }
    }
}

fn challenge_costs(scheme: Scheme, geometry: Geometry, block: u64) -> ChallengeCosts {
    let shape = scheme.shape(geometry);
    let weight = scheme.mean_weight(geometry).min(shape.blocks() as f64);
    let mut stream = Stream::new(&Seed([0; 32]));
    let sample = scheme.inner().challenge(shape, &mut stream);

    let (request_bytes, reads) = match sample.basis {
        Basis::Set { .. } => (36.0, weight),
        // Consecutive blocks are read a parcel at a time.
        Basis::Dense(_) => (weight, (weight / 256.0).ceil() + 1.0),
        _ => (3.0 * weight, weight),
    };
    let requests_per_read = if shape.tag_bytes > 0 { 2.0 } else { 1.0 };

    let answer_bytes = sample.answer_bytes(shape);
    let resizing = (answer_bytes / BLOCK) as f64 * (block as f64 - BLOCK as f64);
    let payload = answer_bytes as f64 + resizing + request_bytes;

    ChallengeCosts {
        traffic_bytes: payload * (1.0 + FRAMING_RATE) + FRAMING_BYTES,
        read_bytes: weight * (block + u64::from(shape.tag_bytes)) as f64,
        store_requests: 1.0 + reads * requests_per_read,
    }
}

impl Question {
    /// Of one volume.
    fn volume(&self, bytes: u64) -> Costs {
        let scheme = self.scheme;
        let geometry = Geometry {
            bytes: bytes.div_ceil(self.block) * BLOCK as u64,
            parity: self.parity,
        };
        let shape = scheme.shape(geometry);

        let epsilon_limit = scheme.limit(geometry);
        let (lambda, alpha) = self.risks;
        let wald = Wald::new(epsilon_limit, lambda, alpha);
        let round = f64::from(wald.passes_to_certify(0.0));

        let per_round = challenge_costs(scheme, geometry, self.block).times(round);
        let epsilon_at_loss = scheme.failure_rate(geometry, self.loss);

        Costs {
            scheme,
            volumes: 1,
            epsilon_limit,
            tolerated_damage: scheme.tolerated_damage(geometry),
            challenges_per_round: round as u64,
            stored_bytes: shape.blocks() * (self.block + u64::from(shape.tag_bytes)),
            bytes_per_round: per_round.traffic_bytes,
            store_requests_per_round: per_round.store_requests,
            store_bytes_per_round: per_round.read_bytes,
            secret_bytes: scheme.secret_bytes(geometry) as u64,
            epsilon_at_loss,
            rounds_to_detect: 1.0 / (epsilon_at_loss * round),
        }
    }

    /// `None` if a volume would have more blocks than can be numbered.
    pub fn costs(&self) -> Option<Costs> {
        let size = self
            .bytes
            .min(self.volume_bytes)
            .min(self.scheme.largest_volume());
        if size.div_ceil(self.block) > u64::from(u32::MAX / 2) {
            return None;
        }

        let full_volumes = self.bytes.checked_div(size).unwrap_or(1);
        let rest = self.bytes.checked_rem(size).filter(|&rest| rest > 0);
        let largest = self.volume(size);
        let others = Vec::from_iter(
            rest.into_iter()
                .chain(self.index_bytes)
                .map(|bytes| self.volume(bytes)),
        );

        let sum = |field: fn(&Costs) -> u64| {
            field(&largest)
                .saturating_mul(full_volumes)
                .saturating_add(others.iter().map(field).sum())
        };
        Some(Costs {
            volumes: sum(|costs| costs.volumes),
            stored_bytes: sum(|costs| costs.stored_bytes),
            bytes_per_round: sum(|costs| costs.bytes_per_round),
            store_requests_per_round: sum(|costs| costs.store_requests_per_round),
            store_bytes_per_round: sum(|costs| costs.store_bytes_per_round),
            secret_bytes: sum(|costs| costs.secret_bytes),
            challenges_per_round: sum(|costs| costs.challenges_per_round),
            ..largest
        })
    }
}
