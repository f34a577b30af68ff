//! The way in for the fuzz targets.

use archive::index;
use decide::ledger::Record;

use crate::sealed::manifest::Manifest;

pub fn stored_forms(bytes: &[u8]) {
    let key = por::Key::new([1; 32]);
    assert!(Manifest::open(&key, &[b"HFM1", bytes].concat()).is_none());
    if let Ok(manifest) = serde_json::from_slice::<Manifest>(bytes)
        && manifest.makes_sense()
    {
        assert_eq!(Manifest::open(&key, &manifest.seal(&key)), Some(manifest));
    }
    if let Some(manifest) = Manifest::from_merged_body(bytes) {
        manifest.makes_sense();
    }
    if let Some(record) = Record::from_bytes(bytes) {
        assert_eq!(Record::from_bytes(&record.to_bytes()), Some(record));
    }
    let decode = |magic: &[u8]| index::decode(&[magic, bytes].concat(), &[wire::Id([0; 16])]);
    for entry in decode(b"HFI1")
        .into_iter()
        .chain(decode(b"HFI2"))
        .flat_map(|index| index.entries)
    {
        let mut names = index::as_path(&entry.path).components();
        assert!(names.all(|name| matches!(name, std::path::Component::Normal(_))));
    }
}
