//! A grant as it is written.

use common::Version;
use decide::{Node, Replica, Volume};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use snapshot::Time;
use wire::{Pass, PeerId};

pub(super) const FORMAT: u32 = 1;
pub(super) const PURPOSE: &str = "grant";

#[derive(Serialize, Deserialize)]
pub(super) struct Signed {
    pub(super) holdfast_grant: u32,
    pub(super) owner: PeerId,
    /// Signed in compact form with sorted keys, so that its layout does not matter.
    pub(super) terms: Value,
    pub(super) signature: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Terms {
    pub(super) expires: Time,
    pub(super) guest: Option<PeerId>,
    pub(super) nodes: Vec<Node>,
    pub(super) versions: Vec<Version>,
    pub(super) volumes: Vec<Volume>,
    pub(super) replicas: Vec<Granted>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Granted {
    pub(super) replica: Replica,
    pub(super) public_key: String,
    /// As it is sealed, so that the node can be asked to prove that it has it.
    pub(super) manifest: String,
    pub(super) pass: Pass,
}
