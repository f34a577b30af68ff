//! What an owner tells its nodes, so that every other catalog of the same key learns it too.
//!
//! A fact is never taken back, so records can arrive in any order, twice, or merged. A thief of the
//! key can write them as well, so no fact ever frees anything.

use std::collections::BTreeSet;

use common::Version;
use serde::{Deserialize, Serialize};
use snapshot::Time;
use wire::Id;

use crate::envelope;
use crate::envelope::Magic;
use crate::keys::Keys;

const MAGIC: &Magic = b"HFL1";
/// A record is closed once it has this many bytes of facts.
pub(crate) const FULL_RECORD: usize = 128 << 10;

/// Variants are numbered in the stored form by their order here.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Fact {
    /// This version was removed, or this volume or replica is about to be freed.
    Dropped(Id),
    /// This replica's node, or some node of this volume, may have learned about its stripes.
    Exposed(Id),
    /// This replica's mirror was once proven to hold every byte.
    Proven(Id),
    Stored(Notice),
}

/// Tells a node that holds part of an archive of a version whose record lies elsewhere.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub(crate) version: Id,
    pub(crate) archive: String,
    pub(crate) created: Time,
    pub(crate) volumes: Vec<Id>,
}

impl From<&Version> for Notice {
    fn from(version: &Version) -> Notice {
        Notice {
            version: version.id,
            archive: version.archive.clone(),
            created: version.created,
            volumes: version.volumes.clone(),
        }
    }
}

/// Some facts. On a node they are postcard in an envelope.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record(pub(crate) Vec<Fact>);

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::new()).expect("facts always serialize")
}

impl Record {
    /// As few records as hold all the `facts`.
    pub(crate) fn holding(facts: BTreeSet<Fact>) -> Vec<Record> {
        let mut records = Vec::new();
        let mut open = Record::default();
        let mut bytes = 0;

        for fact in facts {
            bytes += encode(&fact).len();
            open.0.push(fact);
            if bytes >= FULL_RECORD {
                records.push(std::mem::take(&mut open));
                bytes = 0;
            }
        }
        records.extend((bytes > 0).then_some(open));
        records
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Record> {
        postcard::from_bytes(bytes).ok()
    }

    pub(crate) fn id(&self, keys: &Keys) -> Id {
        keys.record_id(&self.to_bytes())
    }

    pub(crate) fn seal(&self, keys: &Keys) -> Vec<u8> {
        envelope::seal(MAGIC, &keys.record(self.id(keys)), self.to_bytes())
    }

    /// `None` unless `sealed` is the record with this `id`.
    pub(crate) fn open(keys: &Keys, id: Id, sealed: &[u8]) -> Option<Record> {
        let body = envelope::open(MAGIC, &keys.record(id), sealed)?;
        Record::from_bytes(&body).filter(|record| record.id(keys) == id)
    }
}

#[cfg(test)]
mod tests {
    use por::Key;

    use super::*;

    #[test]
    fn many_facts_fill_several_records_that_open_only_under_their_key_and_id() {
        let keys = Keys::new(Key::new([1; 32]));
        let facts =
            BTreeSet::from_iter((0..20_000u128).map(|n| Fact::Dropped(Id(n.to_be_bytes()))));
        let records = Record::holding(facts.clone());
        assert_eq!(records.len(), 3);

        let mut read = BTreeSet::new();
        for record in &records {
            let (id, sealed) = (record.id(&keys), record.seal(&keys));
            assert!(sealed.len() < wire::limits::BODY);
            assert_eq!(Record::open(&keys, Id([0; 16]), &sealed), None);
            assert_eq!(Record::open(&Keys::new(Key::new([2; 32])), id, &sealed), None);
            read.extend(Record::open(&keys, id, &sealed).unwrap().0);
        }
        assert_eq!(read, facts);
    }
}
