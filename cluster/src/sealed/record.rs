//! The sealed form of a record of facts, as it lies on a node.

use decide::ledger::Record;
use wire::Id;

use super::envelope;
use super::envelope::Magic;
use crate::keys::Keys;

const MAGIC: &Magic = b"HFL1";

/// Records that say the same have the same id.
pub(crate) fn id(keys: &Keys, record: &Record) -> Id {
    keys.record_id(&record.to_bytes())
}

pub(crate) fn seal(keys: &Keys, record: &Record) -> Vec<u8> {
    let key = keys.record(id(keys, record));
    envelope::seal(MAGIC, &key, record.to_bytes())
}

/// `None` unless `sealed` is the record with the `expected` id.
pub(crate) fn open(keys: &Keys, expected: Id, sealed: &[u8]) -> Option<Record> {
    let body = envelope::open(MAGIC, &keys.record(expected), sealed)?;
    Record::from_bytes(&body).filter(|record| id(keys, record) == expected)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use decide::ledger::Fact;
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
            let id = id(&keys, record);
            let sealed = seal(&keys, record);
            assert!(sealed.len() < wire::limits::BODY);
            assert_eq!(open(&keys, Id([0; 16]), &sealed), None);
            assert_eq!(open(&Keys::new(Key::new([2; 32])), id, &sealed), None);
            read.extend(open(&keys, id, &sealed).unwrap().0);
        }
        assert_eq!(read, facts);
    }
}
