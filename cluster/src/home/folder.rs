//! The owner's folder: the key, the config and the catalog.

use std::fs::DirBuilder;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use archive::OwnPaths;
use archive::spool::Spools;
use archive::staging::{IfExists, Staged};
use common::{Doing, Error, Result};
use por::Key;
use wire::{Identity, PeerId, keyfile};
use zeroize::Zeroizing;

use super::config::Config;
use super::{config, settings};

const KEY_COMMENT: &str = "The Holdfast master key. With it and the nodes' tickets, everything \
                           can be restored;
without it, nothing can. Keep a copy away from this machine, and keep it secret.";

#[derive(Clone, Debug)]
pub struct Home(PathBuf);

impl Home {
    pub fn new(dir: impl Into<PathBuf>) -> Home {
        Home(dir.into())
    }

    /// `$XDG_DATA_HOME/holdfast`, or `~/.local/share/holdfast`.
    pub fn by_default() -> Result<Home> {
        let xdg = std::env::var_os("XDG_DATA_HOME")
            .map(PathBuf::from)
            .filter(|dir| dir.is_absolute());
        let data = xdg.or_else(|| std::env::home_dir().map(|home| home.join(".local/share")));

        match data {
            Some(data) => Ok(Home(data.join("holdfast"))),
            None => Err(Error::refused("there is no home folder")
                .hint("give one with --home or HOLDFAST_HOME")),
        }
    }

    pub fn dir(&self) -> &Path {
        &self.0
    }

    pub fn key_path(&self) -> PathBuf {
        self.0.join("key")
    }

    pub(crate) fn catalog_path(&self) -> PathBuf {
        self.0.join("catalog.db")
    }

    /// What a walk must leave out, and a restore must not replace.
    pub(crate) fn own_paths(&self, config: &Config) -> OwnPaths {
        OwnPaths {
            home: self.0.clone(),
            key: self.key_path(),
            catalog: self.catalog_path(),
            spool: config.spool.clone(),
        }
    }

    pub(crate) fn spools(&self, config: &Config) -> Spools {
        Spools::within(config.spool.as_deref().unwrap_or(&self.0))
    }

    pub(crate) fn config_path(&self) -> PathBuf {
        self.0.join("holdfast.toml")
    }

    /// A folder in the home that only its owner can enter, made if need be.
    pub(crate) fn folder(&self, name: &str) -> Result<PathBuf> {
        let path = self.0.join(name);
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        made.doing(|| format!("make {}", path.display()))?;
        Ok(path)
    }

    fn write_new(&self, path: &Path, text: &str) -> Result<()> {
        let staged = Staged::beside(path)?;
        staged
            .file()
            .write_all(text.as_bytes())
            .doing(|| format!("write {}", path.display()))?;
        staged.publish(IfExists::Fail)
    }

    /// Makes the master key. An existing one is never touched.
    pub(crate) fn create_key(&self) -> Result<()> {
        if self.key_path().symlink_metadata().is_ok() {
            let hint = "it is never overwritten; to rebuild a lost catalog, run `holdfast \
                        recover`; for a new owner, choose another --home";
            return Err(
                Error::refused(format!("{} holds a key already", self.0.display())).hint(hint),
            );
        }

        self.folder("")?;
        self.write_new(
            &self.key_path(),
            &keyfile::write(&Key::new(wire::random()), KEY_COMMENT),
        )
    }

    pub(crate) fn ensure_config(&self) -> Result<()> {
        if self.config_path().exists() {
            Ok(())
        } else {
            self.write_new(&self.config_path(), config::EXAMPLE)
        }
    }

    pub(crate) fn key(&self) -> Result<Key> {
        let path = self.key_path();
        if !path.exists() && path.try_exists().is_ok() {
            let hint = "put your saved key there, or name its folder with --home; only if you have stored nothing yet, run `holdfast init`";
            return Err(
                Error::refused(format!("there is no key at {}", path.display())).hint(hint),
            );
        }

        keyfile::read(&Zeroizing::new(settings::read(&path)?)).map_err(|error| {
            Error::refused(format!(
                "cannot read the key at {}: {error}",
                path.display()
            ))
            .hint("compare it with your saved copy; case, spaces and line breaks do not matter")
        })
    }

    /// The owner's id, which nodes list.
    pub fn id(&self) -> Result<PeerId> {
        Ok(Identity::new(&self.key()?).id())
    }

    /// The settings in the file, or the defaults if there is none.
    pub fn config(&self) -> Result<Config> {
        if self.config_path().exists() {
            settings::load(&self.config_path())
        } else {
            Ok(Config::default())
        }
    }
}
