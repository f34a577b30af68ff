//! Any remote that the user's rclone knows.

mod control;
mod files;

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::UNIX_EPOCH;

use control::Control;
use files::{Reader, Writer};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use wire::FileInfo;

use super::tree::{NewFile, Tree, as_text, kind_of, unless_absent};
use crate::store::backend::{Located, Object};

const LANES: usize = 16;

pub(crate) struct Rclone {
    control: Arc<Control>,
    features: OnceLock<Features>,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Features {
    bucket_based: bool,
    can_have_empty_directories: bool,
    #[serde(rename = "Move")]
    can_rename: bool,
    /// On the provider's side.
    copy: bool,
}

#[derive(Default, Deserialize)]
struct Listing {
    list: Vec<Listed>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    name: String,
    /// Negative if it is not known.
    size: i64,
    mod_time: String,
    is_dir: bool,
}

fn describe(listed: Listed) -> FileInfo {
    let modified = humantime::parse_rfc3339(&listed.mod_time)
        .ok()
        .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    FileInfo {
        path: listed.name.into_bytes(),
        kind: kind_of(!listed.is_dir && listed.size >= 0, listed.is_dir),
        length: listed.size.max(0) as u64,
        modified: modified.map(|since| since.as_millis() as i64),
        mode: None,
    }
}

impl Rclone {
    pub(crate) fn new(remote: &str, runtime: Handle) -> Rclone {
        Rclone {
            control: Arc::new(Control::new(remote, runtime)),
            features: OnceLock::new(),
        }
    }

    fn features(&self) -> io::Result<Features> {
        if let Some(&known) = self.features.get() {
            return Ok(known);
        }

        let about: Value = self.control.call("fsinfo", json!({}))?;
        let features = Features::deserialize(&about["Features"]).unwrap_or_default();
        Ok(*self.features.get_or_init(|| features))
    }

    fn on_folder(&self, operation: &str, path: &Path) -> io::Result<()> {
        if self.has_folders()? {
            self.control
                .call::<Value>(operation, json!({ "remote": as_text(path)? }))?;
        }
        Ok(())
    }
}

impl Tree for Rclone {
    fn lanes(&self) -> usize {
        LANES
    }

    fn has_folders(&self) -> io::Result<bool> {
        Ok(self.features()?.can_have_empty_directories)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<FileInfo>> {
        let input = json!({ "remote": as_text(folder)?, "opt": { "noMimeType": true } });
        let listing: Listing = unless_absent(self.control.call("list", input))?;
        Ok(listing.list.into_iter().map(describe).collect())
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        self.control.length(as_text(path)?)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Object>> {
        Ok(Box::new(Reader {
            control: self.control.clone(),
            path: as_text(path)?.to_owned(),
        }))
    }

    /// In a bucket a file appears whole anyway, and to rename it is to copy it.
    fn create(&self, path: &Path, _mode: u32) -> io::Result<Box<dyn NewFile>> {
        let features = self.features()?;
        let partial = as_text(&path.with_file_name(wire::partial_name()))?.to_owned();
        let partial = (features.can_rename && !features.bucket_based).then_some(partial);
        Ok(Box::new(Writer::begin(
            self.control.clone(),
            as_text(path)?.to_owned(),
            partial,
        )?))
    }

    fn locate(&self, path: &Path) -> io::Result<Located> {
        Ok(Located::BehindRclone {
            remote: self.control.remote.clone(),
            path: as_text(path)?.to_owned(),
        })
    }

    fn link(&self, path: &Path, file: &Located) -> io::Result<()> {
        let name = |remote: &str| remote.rsplit_once(':').map(|(name, _)| name.to_owned());
        match file {
            Located::BehindRclone {
                remote,
                path: source,
            } if name(remote) == name(&self.control.remote) && self.features()?.copy => {
                let copy = json!({ "srcFs": remote, "srcRemote": source, "dstFs": self.control.remote, "dstRemote": as_text(path)? });
                self.control.call::<Value>("copyfile", copy).map(drop)
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.control.remove(as_text(path)?)
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        self.on_folder("mkdir", path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        unless_absent(self.on_folder("rmdir", path))
    }
}
