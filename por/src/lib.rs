//! The mathematics of Holdfast: fields, the outer code, the schemes, their bounds and the
//! statistics of an audit. Nothing here knows a clock, a socket, a file system or async.
//!
//! The papers are cited as BJO (Bowers, Juels, Oprea), SW (Shacham, Waters), PSU (Paterson,
//! Stinson, Upadhyay) and SS (Sarkar, Safavi-Naini).

mod algebra;
pub mod bounds;
mod challenge;
mod check;
mod combine;
pub mod costs;
mod extract;
mod feistel;
mod fingerprint;
mod geometry;
mod inner;
mod keys;
mod locate;
mod medium;
mod outer;
mod product;
mod prover;
mod random;
mod replica;
mod resealing;
mod scheme;
mod sealing;
mod sentinels;
mod shape;
mod spread;
mod statistics;
pub mod stripe;
mod workers;

pub use algebra::kernel::Isa;
pub use challenge::{Answer, Basis, Challenge};
pub use check::{Expected, Precomputer};
pub use extract::{Oracle, Tally};
pub use geometry::{BLOCK, Geometry};
pub use keys::{Digest, Key};
pub use medium::{Medium, Memory};
pub use outer::{Checksum, OuterCode, Salvage};
pub use prover::{Prepared, Refusal, Stored, forge, respond};
pub use random::{Seed, Stream};
pub use replica::{Feeding, Replica, Unsealed};
pub use resealing::Resealing;
pub use scheme::Scheme;
pub use shape::Shape;
pub use spread::{Share, Spreading};
pub use statistics::hypothesis;
pub use statistics::interval::{Counts, Interval};
pub use statistics::wald::{Decision, Wald};
