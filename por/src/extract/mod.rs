//! Extractors: they rebuild blocks from challenges alone (BJO's Phase II).

mod ballots;
pub(crate) mod majority;
pub(crate) mod peel;
pub(crate) mod solve;

use std::io;

use parking_lot::Mutex;

use crate::challenge::{Answer, Challenge};
use crate::check::Check;
use crate::geometry::BLOCK;
use crate::medium::Medium;
use crate::outer::{Salvage, Trust};
use crate::random::Seed;
use crate::sealing::Cipher;
use crate::sentinels::Sentinels;
use crate::shape::Shape;

/// The node, as an extractor sees it. It is asked from several threads at once.
pub trait Oracle: Sync {
    /// One entry for each challenge: `None` where the node refused or was late. An error ends
    /// the extraction.
    fn ask(&self, challenges: &[Challenge]) -> io::Result<Vec<Option<Answer>>>;

    fn progress(&self, _tally: Tally) {}
}

/// How an extraction is going.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The pass over the blocks, from 1.
    pub pass: u32,
    /// Blocks that this pass has dealt with, of `total`.
    pub done: u64,
    pub total: u64,
    pub challenges: u64,
    /// Values put forward for blocks.
    pub votes: u64,
    /// Answers and blocks that were found wrong, and were corrected, outvoted or thrown away.
    pub corrections: u64,
}

/// All that an extractor works with.
pub(crate) struct Extraction<'a> {
    pub(crate) shape: Shape,
    pub(crate) cipher: &'a Cipher,
    pub(crate) sentinels: &'a Sentinels,
    pub(crate) check: &'a dyn Check,
    pub(crate) oracle: &'a dyn Oracle,
    pub(crate) salvage: &'a Salvage<'a>,
    /// Empty room for state that grows with the volume.
    pub(crate) scratch: &'a dyn Medium,
    pub(crate) seed: Seed,
    pub(crate) tally: Mutex<Tally>,
}

impl Extraction<'_> {
    fn count(&self, change: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.lock();
        change(&mut tally);
        self.oracle.progress(*tally);
    }

    fn begin_pass(&self, total: u64) {
        self.count(|tally| {
            tally.pass += 1;
            tally.done = 0;
            tally.total = total;
        });
    }

    /// A verified block, as the node should hold it.
    fn read_sealed(&self, block: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.salvage.read(block, bytes)?;
        self.cipher.apply(block, bytes);
        Ok(())
    }

    /// Takes in consecutive blocks that follow from verified answers.
    fn accept(&self, first: u64, sealed: &mut [u8]) -> io::Result<()> {
        self.cipher.apply(first, sealed);

        // Written before they are trusted, since another thread may then read them.
        self.salvage.write(first, sealed)?;
        for block in (first..).take(sealed.len() / BLOCK) {
            self.salvage.set_trust(block, Trust::Verified);
        }
        Ok(())
    }

    /// Asks, and treats an answer of the wrong length as withheld.
    fn ask(&self, challenges: &[Challenge]) -> io::Result<Vec<Option<Answer>>> {
        let mut answers = self.oracle.ask(challenges)?;
        answers.resize(challenges.len(), None);
        for (answer, challenge) in answers.iter_mut().zip(challenges) {
            answer.take_if(|bytes| bytes.len() != challenge.answer_bytes(self.shape));
        }

        self.count(|tally| tally.challenges += challenges.len() as u64);
        Ok(answers)
    }
}
