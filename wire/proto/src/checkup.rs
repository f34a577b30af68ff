//! What a node finds when it tries all that it depends on.

use serde::{Deserialize, Serialize};

use crate::message::Denial;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checkup {
    pub version: String,
    /// When it had done all else, in milliseconds since 1970.
    pub clock: i64,
    /// The most that its system gives a UDP socket, in bytes.
    pub udp_buffer: Option<u64>,
    /// The first that its store lacks.
    pub withheld: Option<WithheldRight>,
    pub bucket: Option<BucketSettings>,
    pub exports: Vec<ExportCheckup>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Right {
    Write,
    Read,
    List,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WithheldRight {
    pub right: Right,
    pub denial: Denial,
}

/// Each is `None` if the bucket would not tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BucketSettings {
    pub has_versions: Option<bool>,
    pub has_object_lock: Option<bool>,
    /// How far its clock is ahead of the node's, in milliseconds.
    pub clock_ahead: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExportCheckup {
    pub name: String,
    pub writable: bool,
    pub withheld: Option<WithheldRight>,
}

impl Right {
    pub fn verb(self) -> &'static str {
        match self {
            Right::Write => "write",
            Right::Read => "read",
            Right::List => "list",
            Right::Delete => "delete",
        }
    }
}
