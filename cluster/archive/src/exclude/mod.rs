//! What the user leaves out of a folder.

mod adoption;
mod list;
mod pattern;

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

pub use adoption::patterns;
use common::{Doing, Error, Result};
use globset::GlobSet;
pub use list::read_list;
pub use pattern::Pattern;

use crate::index::as_path;

/// See https://bford.info/cachedir/.
const CACHE_TAG: &str = "CACHEDIR.TAG";
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";

/// As the user gives it.
#[derive(Clone, Debug, Default)]
pub struct Exclude {
    /// A later one overrules an earlier one.
    pub patterns: Vec<Pattern>,
    pub caches: bool,
    pub other_file_systems: bool,
}

/// The same for one folder. The default leaves nothing out.
#[derive(Default)]
pub struct Exclusions {
    exclude: Exclude,
    /// The names in the folder's absolute path.
    root: Vec<Vec<u8>>,
    device: u64,
    within: GlobSet,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Stored,
    LeftOut,
    /// A folder is stored without what it holds.
    Emptied,
    /// A folder is stored with only the file of this name.
    OnlyItsTag(&'static str),
}

impl Exclusions {
    /// `within` matches paths from the `root` on.
    pub fn new(
        exclude: &Exclude,
        within: GlobSet,
        root: &Path,
        metadata: &Metadata,
    ) -> Result<Exclusions> {
        let absolute = std::path::absolute(root).doing(|| format!("find {}", root.display()))?;

        let mut names = Vec::new();
        for component in absolute.components() {
            match component {
                Component::Normal(name) => names.push(name.to_owned().into_vec()),
                Component::ParentDir => drop(names.pop()),
                _ => {}
            }
        }

        let exclusions = Exclusions {
            exclude: exclude.clone(),
            root: names,
            device: metadata.dev(),
            within,
        };
        let takes_some_back = exclude.patterns.iter().any(|pattern| pattern.is_negated);
        if exclusions.match_a_pattern(b"") && !takes_some_back {
            let message = format!(
                "a pattern matches {} itself, so all would be left out",
                absolute.display()
            );
            return Err(Error::usage(message).hint(
                "a pattern matches any part of a path; begin it with / and give the whole path",
            ));
        }
        Ok(exclusions)
    }

    /// For a folder that is elsewhere, of which only the names are known.
    pub fn by_name(exclude: &Exclude, within: GlobSet) -> Exclusions {
        Exclusions {
            exclude: exclude.clone(),
            within,
            ..Exclusions::default()
        }
    }

    /// Whether a name leaves out `path`, or a folder above it.
    pub fn leave_out(&self, path: &[u8]) -> bool {
        let above = as_path(path)
            .ancestors()
            .map(|above| above.as_os_str().as_bytes());
        above
            .filter(|above| !above.is_empty())
            .any(|above| self.match_by_name(above))
    }

    pub(crate) fn match_by_name(&self, path: &[u8]) -> bool {
        self.within.is_match(as_path(path)) || self.match_a_pattern(path)
    }

    fn match_a_pattern(&self, path: &[u8]) -> bool {
        if self.exclude.patterns.is_empty() {
            return false;
        }

        let below = path
            .split(|&byte| byte == b'/')
            .filter(|name| !name.is_empty());
        let names = self.root.iter().map(Vec::as_slice).chain(below);
        let names = Vec::from_iter(names.map(String::from_utf8_lossy));

        let mut last_first = self.exclude.patterns.iter().rev();
        let deciding = last_first.find(|pattern| pattern.matches(&names));
        deciding.is_some_and(|pattern| !pattern.is_negated)
    }

    /// For what no name has left out.
    pub(crate) fn judge(&self, full: &Path, metadata: &Metadata) -> Verdict {
        if self.exclude.other_file_systems && metadata.dev() != self.device {
            return if metadata.is_dir() {
                Verdict::Emptied
            } else {
                Verdict::LeftOut
            };
        }
        if self.exclude.caches && metadata.is_dir() && is_a_cache(full) {
            return Verdict::OnlyItsTag(CACHE_TAG);
        }
        Verdict::Stored
    }

    /// Whether a walk of `root` would not come to `path`.
    pub(crate) fn hide(&self, root: &Path, path: &[u8]) -> bool {
        let looks_at_files = self.exclude.caches || self.exclude.other_file_systems;
        let mut above = PathBuf::new();

        for name in as_path(path) {
            above.push(name);
            if self.match_by_name(above.as_os_str().as_bytes()) {
                return true;
            }

            let full = root.join(&above);
            let Some(Ok(metadata)) = looks_at_files.then(|| full.symlink_metadata()) else {
                continue;
            };
            match self.judge(&full, &metadata) {
                Verdict::Stored => {}
                Verdict::OnlyItsTag(tag) if as_path(path) == above.join(tag) => {}
                _ => return true,
            }
        }
        false
    }
}

fn is_a_cache(folder: &Path) -> bool {
    let tag = folder.join(CACHE_TAG);
    let mut start = [0; CACHE_SIGNATURE.len()];

    // Opening a pipe of that name would wait for ever.
    tag.symlink_metadata().is_ok_and(|tag| tag.is_file())
        && File::open(&tag).is_ok_and(|mut tag| tag.read_exact(&mut start).is_ok())
        && start == CACHE_SIGNATURE
}
