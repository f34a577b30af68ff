//! The patterns of `adopt --exclude`, which are matched against paths within the folder.

use common::{Error, Result};
use globset::{Glob, GlobSet, GlobSetBuilder};

/// A pattern without a slash matches a name at any depth.
pub fn patterns(written: &[String]) -> Result<GlobSet> {
    let invalid = |error: globset::Error| {
        Error::usage(error).hint("write a pattern as locks, '*.tmp' or 'data/tmp*'")
    };

    let mut set = GlobSetBuilder::new();
    for pattern in written.iter().map(|pattern| pattern.trim_end_matches('/')) {
        let anchored = if pattern.contains('/') {
            pattern.trim_start_matches('/').to_owned()
        } else {
            format!("**/{pattern}")
        };
        set.add(Glob::new(&anchored).map_err(invalid)?);
    }
    set.build().map_err(invalid)
}
