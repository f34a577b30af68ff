//! What no rule may remove. A version that is unproven, collapsed or incomplete pushes nothing out.

use std::collections::{BTreeSet, HashSet};

use common::{Result, Shrink, Version};
use proto::Id;

/// Paths within a folder, as its index spells them.
pub type Paths = BTreeSet<Vec<u8>>;

/// Tells whether a version can be restored, by fresh evidence. That may take audits, so it is asked
/// no more than need be.
pub type Restores<'a> = &'a dyn Fn(&Version) -> Result<bool>;

/// Reads the indexes of versions. `None` if one cannot be had just now.
pub trait Indexes {
    fn skipped_by(&self, version: &Version) -> Result<Option<Paths>>;
    /// Those of `paths` that the version has.
    fn held_by(&self, version: &Version, paths: &Paths) -> Result<Option<Paths>>;
}

/// Why a version stays.
#[derive(Clone, Debug, PartialEq)]
pub enum Objection {
    /// Too few of the versions that would stay are proven to restore.
    Unproven,
    /// Too few of them would be left, but for those that have collapsed.
    Collapsed,
    /// It is the last to have a path that a later one skipped.
    LastWith(Vec<u8>),
    /// It may be, but an index cannot be read.
    IndexUnread,
}

/// What must stay for a version to go.
#[derive(Clone, Copy, Debug)]
pub enum Quorum {
    /// So many sound versions that are newer.
    Newer(usize),
    /// One that can take its place.
    Cover,
}

/// The versions, given oldest first, that have collapsed. A version may lack its mark: an earlier
/// release stored it, or a home that did not know the one before.
pub(super) fn collapsed(versions: &[&Version]) -> HashSet<Id> {
    let mut collapsed = HashSet::new();
    let mut yardstick: Option<&Version> = None;

    for version in versions {
        let has_collapsed = match version.coverage.shrink {
            Shrink::Collapsed => true,
            Shrink::Allowed => false,
            Shrink::Unremarked => yardstick.is_some_and(|before| version.has_shrunk_from(before)),
        };
        if has_collapsed {
            collapsed.insert(version.id);
        } else {
            yardstick = Some(version);
        }
    }
    collapsed
}

/// Whether `wanted` of the versions, given newest first, are sound and restore.
fn count_on(
    versions: &[&Version],
    collapsed: &HashSet<Id>,
    wanted: usize,
    restores: Restores,
) -> Result<Option<Objection>> {
    let sound = Vec::from_iter(
        versions
            .iter()
            .filter(|version| !collapsed.contains(&version.id)),
    );
    if sound.len() < wanted && sound.len() < versions.len() {
        return Ok(Some(Objection::Collapsed));
    }

    let mut proven = 0;
    for version in sound {
        proven += usize::from(restores(version)?);
        if proven >= wanted {
            return Ok(None);
        }
    }
    Ok(Some(Objection::Unproven))
}

/// Whether one of the versions that stay, given oldest first, can take the place of one that is
/// `going`. Only a newer one can, unless the user is going back from the newest or a collapsed one.
pub fn cover(
    going: &Version,
    staying: &[&Version],
    restores: Restores,
) -> Result<Option<Objection>> {
    let mut all = [staying, &[going]].concat();
    all.sort_by_key(|version| version.age());
    let collapsed = collapsed(&all);

    let mut others = Vec::from_iter(staying.iter().rev().copied());
    let is_newer = |version: &&Version| version.age() > going.age();
    if collapsed.contains(&going.id) {
        return count_on(&others, &HashSet::new(), 1, restores);
    }
    if others.iter().any(is_newer) {
        others.retain(is_newer);
    }
    count_on(&others, &collapsed, 1, restores)
}

/// Weighs the removal of the `doomed` among `versions`, which are given oldest first.
pub struct Sifting<'a, 'v> {
    pub versions: &'a [&'v Version],
    pub doomed: &'a HashSet<Id>,
    pub quorum: Quorum,
    pub restores: Restores<'a>,
    pub indexes: &'a dyn Indexes,
}

/// A doomed version that has to stay.
pub struct Spared<'a> {
    pub version: &'a Version,
    pub objection: Objection,
}

impl<'v> Sifting<'_, 'v> {
    pub fn spared(&self) -> Result<Vec<Spared<'v>>> {
        let collapsed = collapsed(self.versions);
        let mut spared = Vec::new();
        // The newer versions that stay, newest first.
        let mut newer: Vec<&Version> = Vec::new();

        for &version in self.versions.iter().rev() {
            if self.doomed.contains(&version.id) {
                let objection = match self.lacks_quorum(version, &newer, &collapsed)? {
                    Some(objection) => Some(objection),
                    None => self.is_last_with_a_path(version, &newer)?,
                };
                let Some(objection) = objection else { continue };
                spared.push(Spared { version, objection });
            }
            newer.push(version);
        }
        spared.reverse();
        Ok(spared)
    }

    fn lacks_quorum(
        &self,
        version: &Version,
        newer: &[&Version],
        collapsed: &HashSet<Id>,
    ) -> Result<Option<Objection>> {
        match self.quorum {
            Quorum::Newer(wanted) => count_on(newer, collapsed, wanted, self.restores),
            Quorum::Cover => {
                let staying = self.versions.iter().filter(|other| other.id != version.id);
                cover(version, &Vec::from_iter(staying.copied()), self.restores)
            }
        }
    }

    fn is_last_with_a_path(
        &self,
        version: &Version,
        newer: &[&Version],
    ) -> Result<Option<Objection>> {
        let mut skipped = Paths::new();
        for later in newer.iter().filter(|later| later.coverage.skipped > 0) {
            let Some(paths) = self.indexes.skipped_by(later)? else {
                return Ok(Some(Objection::IndexUnread));
            };
            skipped.extend(paths);
        }
        if skipped.is_empty() {
            return Ok(None);
        }

        let Some(mut only_here) = self.indexes.held_by(version, &skipped)? else {
            return Ok(Some(Objection::IndexUnread));
        };
        for later in newer {
            if only_here.is_empty() {
                break;
            }
            let there = self.indexes.held_by(later, &only_here)?.unwrap_or_default();
            if !there.is_empty() && (self.restores)(later)? {
                only_here.retain(|path| !there.contains(path));
            }
        }
        Ok(only_here.pop_first().map(Objection::LastWith))
    }
}

#[cfg(test)]
mod tests {
    use common::{Content, Coverage};
    use snapshot::Time;

    use super::*;

    /// One letter for each version, oldest first: `g`ood, `l`ost, `c`ollapsed, `e`mpty and
    /// unmarked, small but `a`llowed, `s`kipped the path, or `n`ever had it.
    struct History(&'static str);

    impl History {
        fn letter(&self, version: &Version) -> char {
            self.0.as_bytes()[version.number as usize].into()
        }

        fn version(number: u32, letter: char) -> Version {
            let shrink = match letter {
                'c' => Shrink::Collapsed,
                'a' => Shrink::Allowed,
                _ => Shrink::Unremarked,
            };
            Version {
                id: Id([number as u8; 16]),
                archive: "x".into(),
                number,
                created: Time(number.into()),
                bytes: if "cea".contains(letter) { 0 } else { 100 },
                content: Content::Stream,
                volumes: Vec::new(),
                adopted: false,
                supersedes: false,
                synced: false,
                outline: None,
                single: None,
                pages: None,
                on: Vec::new(),
                rhythm: None,
                empty_files: None,
                coverage: Coverage {
                    shrink,
                    skipped: (letter == 's').into(),
                    ..Default::default()
                },
            }
        }

        /// The history that is left, with a dot for each version that goes.
        fn without(&self, doomed: std::ops::Range<usize>, quorum: Quorum) -> String {
            let all = Vec::from_iter(
                (0..)
                    .zip(self.0.chars())
                    .map(|(n, l)| History::version(n, l)),
            );
            let doomed = HashSet::from_iter(all[doomed].iter().map(|version| version.id));
            let sifting = Sifting {
                versions: &Vec::from_iter(&all),
                doomed: &doomed,
                quorum,
                restores: &|version| Ok(self.letter(version) != 'l'),
                indexes: self,
            };
            let spared = sifting.spared().unwrap();
            let stays = |version: &Version| {
                !doomed.contains(&version.id) || spared.iter().any(|one| one.version == version)
            };
            all.iter()
                .map(|one| if stays(one) { self.letter(one) } else { '.' })
                .collect()
        }
    }

    impl Indexes for History {
        fn skipped_by(&self, _: &Version) -> Result<Option<Paths>> {
            Ok(Some(Paths::from([b"db".into()])))
        }

        fn held_by(&self, version: &Version, paths: &Paths) -> Result<Option<Paths>> {
            Ok(Some(if "gl".contains(self.letter(version)) {
                paths.clone()
            } else {
                Paths::new()
            }))
        }
    }

    #[test]
    fn only_sound_versions_that_restore_push_older_ones_out() {
        for (history, keep, left) in [
            ("gggg", 2, "..gg"),
            ("gggl", 1, "..gl"),
            ("gggl", 2, ".ggl"),
            ("llll", 1, "llll"),
            ("ggcc", 1, ".gcc"),
            ("ggee", 1, ".gee"),
            ("gccg", 1, "...g"),
            ("gcca", 1, "...a"),
            ("ggsss", 2, ".g.ss"),
            ("gglss", 1, ".gl.s"),
            ("gssg", 2, "..sg"),
            ("nnss", 1, "...s"),
            ("gssn", 1, "...n"),
        ] {
            let doomed = 0..history.len() - keep;
            assert_eq!(History(history).without(doomed, Quorum::Newer(keep)), left);
        }
    }

    #[test]
    fn one_version_goes_only_if_another_can_take_its_place() {
        for (history, at, left) in [
            ("gg", 0, ".g"),
            ("gg", 1, "g."),
            ("gl", 1, "g."),
            ("lg", 1, "lg"),
            ("ggl", 1, "ggl"),
            ("gc", 0, "gc"),
            ("gcc", 1, "g.c"),
            ("gs", 0, "gs"),
        ] {
            assert_eq!(History(history).without(at..at + 1, Quorum::Cover), left);
        }
    }
}
