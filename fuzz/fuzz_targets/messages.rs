//! Any bytes as a request, as a reply, and as their bodies. A challenge among them is answered.
#![no_main]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use por::{Prepared, Refusal, Shape, Stored};
use wire::{Amiss, FilePage, Mirror, Reply, Request};

struct Numbered(Shape);

impl Stored for Numbered {
    fn shape(&self) -> Shape {
        self.0
    }

    fn read(&self, first: u64, blocks: &mut [u8], _: &mut [u8]) -> Result<(), Refusal> {
        for (number, block) in (first..).zip(blocks.chunks_mut(por::BLOCK)) {
            assert!(number < self.0.blocks());
            block[..8].copy_from_slice(&number.to_le_bytes());
        }
        Ok(())
    }
}

fn stays_below(path: &[u8]) -> bool {
    let mut names = Path::new(OsStr::from_bytes(path)).components();
    names.all(|name| matches!(name, Component::Normal(_)))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(Reply::Denied(denial)) = wire::decode(bytes) {
        assert!(!denial.to_string().contains(char::is_control));
    }
    if let Some(mirror) = Mirror::from_bytes(&[b"HFS1", bytes].concat()) {
        assert!(
            mirror
                .members
                .iter()
                .all(|member| stays_below(&member.path))
        );
        assert_eq!(Mirror::from_bytes(&mirror.to_bytes()), Some(mirror));
    }
    for amiss in Amiss::list_from_bytes(bytes).unwrap_or_default() {
        assert!(stays_below(&amiss.member.path));
    }
    assert!(
        FilePage::from_bytes(bytes)
            .unwrap_or_default()
            .0
            .iter()
            .all(|path| stays_below(path))
    );
    let Some(request) = wire::decode::<Request>(bytes) else {
        return;
    };
    assert_eq!(
        wire::decode(&wire::encode(&request, 0)[8..]),
        Some(request.clone())
    );
    if let Request::Challenge { target, challenge } = request {
        let stored = Numbered(target.shape);
        let answer = por::respond(&challenge, &stored);
        assert!(
            answer
                .iter()
                .all(|answer| answer.len() == challenge.answer_bytes(target.shape))
        );
        if answer.is_ok() && challenge.basis.weight() <= 256 {
            assert_eq!(
                Prepared::load(&challenge, &stored).and_then(|set| set.respond(&challenge)),
                answer
            );
        }
    }
});
