//! An owner's signed leave for someone else to challenge one replica.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::codec::encode;
use crate::id::Target;
use crate::identity::{Identity, PeerId};

const PURPOSE: &str = "pass";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub owner: PeerId,
    pub target: Target,
    /// The only key that may use it; `None` lets in whoever has it.
    pub guest: Option<PeerId>,
    /// In seconds since 1970.
    pub expires: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pass {
    pub terms: Terms,
    signature: Vec<u8>,
}

impl Pass {
    pub fn new(owner: &Identity, terms: Terms) -> Pass {
        Pass {
            signature: owner.sign(PURPOSE, &encode(&terms, 0)),
            terms,
        }
    }

    /// Whether its owner made it, and for this `caller`.
    #[must_use]
    pub fn admits(&self, caller: PeerId) -> bool {
        let Pass { terms, signature } = self;
        if terms.guest.is_some_and(|guest| guest != caller) {
            return false;
        }

        terms.owner.signed(PURPOSE, &encode(terms, 0), signature)
    }

    #[must_use]
    pub fn has_expired(&self) -> bool {
        SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .is_ok_and(|now| now.as_secs() >= self.terms.expires)
    }
}
