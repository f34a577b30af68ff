//! What the user has stored and removed, and so what Holdfast owes. It knows nothing of volumes.

use std::collections::{BTreeMap, BTreeSet};

/// No two versions of an archive have the same size, so that names one in every home.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub archive: String,
    pub bytes: u64,
}

/// By path; a lone file has the empty one.
pub type Files = BTreeMap<String, Vec<u8>>;

/// The file of the folder that is sometimes skipped.
pub const BUSY: &str = "db";
/// A version below this has lost nine tenths of any other.
pub const TINY: u64 = 5000;

#[derive(Clone, Debug, Default)]
pub struct Made {
    pub files: Files,
    pub skipped: bool,
    /// Counts the steps. Puts of one step are in no certain order.
    pub step: u64,
    pub acknowledged: bool,
    /// The user has removed it, or pruned its files from the mirrors.
    pub released: bool,
    /// That was recorded on every node.
    pub buried: bool,
    /// Faults have taken its last copy.
    pub lost: bool,
}

impl Made {
    pub fn is_owed(&self) -> bool {
        self.acknowledged && !self.released && !self.lost
    }
}

#[derive(Default)]
pub struct Ledger(pub BTreeMap<Name, Made>);

impl Ledger {
    pub fn owed(&self) -> impl Iterator<Item = (&Name, &Made)> {
        self.0.iter().filter(|(_, made)| made.is_owed())
    }

    /// Whether retention may take `old` while the versions in `staying` stay.
    pub fn is_pushed_out(&self, old: &Name, staying: &BTreeSet<Name>, keep: usize) -> bool {
        let is_newer = |name: &&Name| {
            name.archive == old.archive && *name != old && self.0[*name].step >= self.0[old].step
        };
        let newer = Vec::from_iter(
            staying
                .iter()
                .filter(is_newer)
                .map(|name| (name, &self.0[name])),
        );

        let is_sound =
            |(name, made): &&(&Name, &Made)| !made.lost && (name.bytes > TINY || old.bytes < TINY);
        let has_it = |made: &Made| made.files.contains_key(BUSY) && !made.lost;
        let is_last_with_it = has_it(&self.0[old])
            && newer
                .iter()
                .any(|(_, made)| made.skipped && made.step > self.0[old].step)
            && !newer.iter().any(|(_, made)| has_it(made));
        newer.iter().filter(is_sound).count() >= keep && !is_last_with_it
    }
}
