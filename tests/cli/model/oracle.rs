//! Looks at homes and nodes from outside the history.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use cluster::{Config, Destination, Get, Home, Owner, Silent, View};
use tokio::runtime::Runtime;

use super::ledger::{Files, Name};
use crate::harness::*;

pub fn read_files(root: &Path) -> Files {
    let files = walk(root)
        .into_iter()
        .filter(|(_, metadata)| metadata.is_file());
    let read = |path: &Path| {
        fs::read(if path == "" {
            root.to_owned()
        } else {
            root.join(path)
        })
    };
    files
        .map(|(path, _)| (path.display().to_string(), read(&path).unwrap()))
        .collect()
}

pub fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

/// A home, opened in this process.
pub struct Opened(Arc<Owner>);

impl Opened {
    pub fn home(fleet: &Fleet, home: &str, runtime: &Runtime) -> Opened {
        let home = Home::new(fleet.path(home));
        Opened(Owner::open(home, Config::default(), runtime.handle().clone()).unwrap())
    }

    /// A new one, from the key and these nodes.
    pub fn recovered(fleet: &Fleet, nodes: &[String], runtime: &Runtime) -> Opened {
        let home = fleet.path("oracle");
        remove(&home);
        fs::create_dir(&home).unwrap();
        fs::copy(fleet.path("key"), home.join("key")).unwrap();

        let owner = Owner::rebuild(Home::new(home), Config::default(), runtime.handle().clone());
        let opened = Opened(owner.unwrap());
        let tickets = nodes
            .iter()
            .map(|node| fleet.nodes[node].ticket.parse().unwrap());
        let recovered = opened.0.recover(&Vec::from_iter(tickets)).unwrap();
        assert!(recovered.unreachable.is_empty(), "{recovered:?}");
        opened
    }

    /// With their numbers. No node is asked.
    pub fn versions(&self) -> BTreeMap<Name, u32> {
        let versions = self.0.versions(None, View::Kept).unwrap().into_iter();
        versions
            .map(|one| {
                (
                    Name {
                        archive: one.archive,
                        bytes: one.bytes,
                    },
                    one.version,
                )
            })
            .collect()
    }

    /// For each of the fleet's nodes that it has, the name that it has for it.
    pub fn nodes(&self, fleet: &Fleet) -> BTreeMap<String, String> {
        let known = self.0.snapshot().unwrap().nodes;
        let name_of = |ticket: &str| known.iter().find(|one| ticket.starts_with(&one.id));
        let named = fleet
            .nodes
            .iter()
            .map(|(node, real)| (node, name_of(&real.ticket)));
        named
            .filter_map(|(node, known)| Some((node.clone(), known?.name.clone())))
            .collect()
    }

    pub fn restore(&self, fleet: &Fleet, name: &Name) -> Result<Files, String> {
        let version = self
            .versions()
            .get(name)
            .copied()
            .ok_or("it is not listed")?;
        let get = Get {
            name: name.archive.clone(),
            version: Some(version),
            ..Get::default()
        };
        let out = fleet.path("oracle-out");
        remove(&out);

        self.0
            .get(&get, Destination::Path(&out), &Silent)
            .map_err(|error| error.message)?;
        Ok(read_files(&out))
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        self.0.leave();
    }
}
