//! Any bytes as a request and as a reply. A challenge among them is answered.
#![no_main]

use por::{Prepared, Refusal, Shape, Stored};
use wire::{Reply, Request};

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

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(Reply::Denied(denial)) = wire::decode(bytes) {
        assert!(!denial.to_string().contains(char::is_control));
    }
    let Ok(request) = wire::decode::<Request>(bytes) else { return };
    assert_eq!(wire::decode(&wire::encode(&request, 0)[8..]).ok(), Some(request.clone()));
    if let Request::Challenge { target, challenge } = request {
        let stored = Numbered(target.shape);
        let answer = por::respond(&challenge, &stored);
        assert!(answer.iter().all(|answer| answer.len() == challenge.answer_bytes(target.shape)));
        if answer.is_ok() && challenge.basis.weight() <= 256 {
            assert_eq!(
                Prepared::load(&challenge, &stored).and_then(|set| set.respond(&challenge)),
                answer
            );
        }
    }
});
