//! What is known of the folders that backup programs keep.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Repository {
    Restic,
    Borg,
    Kopia,
    Unknown,
}

/// A file may refer to those of an earlier layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Data,
    Other,
    Index,
    Snapshot,
}

impl Repository {
    /// The patterns, as `adopt --exclude` has them, of its locks.
    pub fn locks(self) -> &'static [&'static str] {
        match self {
            Repository::Restic => &["/locks/*"],
            Repository::Borg => &["/lock.*", "/locks/*"],
            Repository::Kopia | Repository::Unknown => &[],
        }
    }

    /// The same for the files that it rewrites or removes in every run, and can do without.
    pub fn scratch_files(self) -> &'static [&'static str] {
        match self {
            Repository::Restic => &["*-restic-temp-*", "*-tmp-*"],
            Repository::Borg => &["/index.*", "/hints.*", "/integrity.*", "/nonce"],
            Repository::Kopia => &["/kopia.maintenance*", "/_*", "/s*", "*.tmp.*"],
            Repository::Unknown => &[],
        }
    }

    /// From the names at its top.
    pub fn recognise(has: impl Fn(&str) -> bool) -> Repository {
        if has("kopia.repository") || has("kopia.repository.f") {
            Repository::Kopia
        } else if has("config") && has("keys") {
            Repository::Restic
        } else if has("config") && has("data") && (has("README") || has("archives")) {
            Repository::Borg
        } else {
            Repository::Unknown
        }
    }

    /// Whether a file's name follows from its bytes, so that any change to it is damage.
    pub fn never_changes(self, path: &[u8]) -> bool {
        match self {
            Repository::Restic => self.layer(path) != Layer::Other || path.starts_with(b"keys/"),
            Repository::Kopia => self.layer(path) == Layer::Data,
            Repository::Borg | Repository::Unknown => false,
        }
    }

    pub fn layer(self, path: &[u8]) -> Layer {
        let top = path.split(|&byte| byte == b'/').next().unwrap_or_default();
        match (self, top) {
            (Repository::Kopia, [b'p' | b'q', ..]) | (_, b"data") => Layer::Data,
            (Repository::Kopia, [b'x' | b'n', ..]) | (_, b"index") => Layer::Index,
            (Repository::Borg, _)
                if [&b"index."[..], b"hints.", b"integrity."]
                    .iter()
                    .any(|name| top.starts_with(name)) =>
            {
                Layer::Index
            }
            (_, b"snapshots" | b"archives") => Layer::Snapshot,
            _ => Layer::Other,
        }
    }
}
