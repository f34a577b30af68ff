//! Reads all that the nodes are known to hold, and forgets what they no longer do.

use std::collections::BTreeMap;

use common::Result;
use decide::holdings::{Checks, Holdings, ReplicaEntry, Role, VersionEntry, VolumeEntry};
use decide::ledger::Notice;
use decide::{Located, Volume};
use proto::Id;

use crate::marks::mark_in;
use crate::sql::{Tx, Value, with};

impl Tx<'_> {
    pub fn holdings(&mut self, archive: &str) -> Result<Holdings> {
        self.holdings_where("archive = ?1", with![archive])
    }

    /// Of all archives together.
    pub fn all_holdings(&mut self) -> Result<Holdings> {
        self.holdings_where("1 = 1", &[])
    }

    fn holdings_where(&mut self, condition: &str, values: &[Value]) -> Result<Holdings> {
        let versions = self.version_entries(condition, values)?;
        let volumes = self.volume_entries(condition, values)?;
        let unseen = self.notices_where(condition, values)?;
        let checks = self.checks_where(condition, values)?;
        Ok(Holdings::new(versions, volumes, unseen, checks))
    }

    pub(crate) fn version_entries(
        &mut self,
        condition: &str,
        values: &[Value],
    ) -> Result<Vec<VersionEntry>> {
        let query = format!(
            "SELECT record, authority, serial FROM versions
            LEFT JOIN deleted ON deleted.id = versions.id WHERE {condition}"
        );
        self.all(&query, values, |row| {
            Ok(VersionEntry {
                version: row.record(0)?,
                mark: mark_in(row, 1)?,
            })
        })
    }

    fn notices_where(&mut self, condition: &str, values: &[Value]) -> Result<Vec<Notice>> {
        let query = format!(
            "SELECT record FROM notices WHERE {condition}
            AND NOT EXISTS (SELECT 1 FROM deleted WHERE deleted.id = notices.id)"
        );
        self.records(&query, values)
    }

    /// Versions of an archive that a node has told of, and that have not been found.
    pub fn unseen_versions(&mut self, archive: &str) -> Result<Vec<Notice>> {
        self.notices_where("archive = ?1", with![archive])
    }

    fn volume_entries(
        &mut self,
        condition: &str,
        values: &[Value],
    ) -> Result<BTreeMap<Id, VolumeEntry>> {
        let query = format!(
            "SELECT record, lost, (SELECT count(*) FROM unfinished WHERE volume = volumes.id),
            authority, serial FROM volumes
            LEFT JOIN deleted ON deleted.id = volumes.id WHERE {condition}"
        );
        let entries = self.all(&query, values, |row| {
            Ok(VolumeEntry {
                volume: row.record(0)?,
                lost: row.int(1)? != 0,
                unfinished: row.int(2)? != 0,
                mark: mark_in(row, 3)?,
                replicas: Vec::new(),
            })
        })?;
        let mut volumes = BTreeMap::from_iter(entries.into_iter().map(|one| (one.volume.id, one)));

        let query = format!(
            "SELECT replicas.record, evidence, authority, serial FROM replicas
            JOIN volumes ON volumes.id = volume
            LEFT JOIN deleted ON deleted.id = replicas.id WHERE node <> '' AND {condition}"
        );
        let replicas = self.all(&query, values, |row| {
            Ok(ReplicaEntry {
                replica: row.record(0)?,
                evidence: row.record(1)?,
                mark: mark_in(row, 2)?,
            })
        })?;

        for entry in replicas {
            if let Some(volume) = volumes.get_mut(&entry.replica.volume) {
                volume.replicas.reserve_exact(1);
                volume.replicas.push(entry);
            }
        }
        Ok(volumes)
    }

    /// The volumes that have all the bytes of `origin` under some layout. The one that serves is first.
    pub fn lineage(&mut self, origin: Id) -> Result<Vec<VolumeEntry>> {
        let mut entries = Vec::from_iter(
            self.volume_entries("origin = ?1", with![origin])?
                .into_values(),
        );
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.rank()));
        Ok(entries)
    }

    /// `None` if the volume is not in the catalog.
    pub fn role_of(&mut self, volume: &Volume) -> Result<Option<Role>> {
        let holdings = if self.has_merges(&volume.archive)? {
            self.holdings(&volume.archive)?
        } else {
            let versions = self.version_entries("archive = ?1", with![&volume.archive])?;
            let lineage = self.volume_entries("origin = ?1", with![volume.origin()])?;
            Holdings::new(versions, lineage, Vec::new(), Checks::default())
        };

        Ok(holdings
            .volumes
            .get(&volume.id)
            .map(|entry| holdings.role(entry)))
    }

    /// Whether the node is still expected to have this replica. Some home may have freed one that
    /// is not, so nothing is held against its node.
    pub fn is_expected(&mut self, located: &Located) -> Result<bool> {
        let role = self.role_of(&located.volume)?;
        let is_wanted = match role {
            Some(Role::Unfinished) => !self.is_marked(located.volume.id)?,
            role => role.is_some_and(Role::is_active),
        };
        Ok(is_wanted
            && !self.is_marked(located.replica.id)?
            && !self.awaits_a_resolution(&located.volume)?)
    }

    /// Forgets the `gone` replicas of an archive, unless they are expected, and then the volumes and
    /// the removed versions of which nothing is left. The `rescued` volumes have rescue files.
    /// Gives the replicas that are expected.
    pub fn prune(&mut self, archive: &str, gone: &[Id], rescued: &[Id]) -> Result<Vec<Id>> {
        let holdings = self.holdings(archive)?;
        let mut missed = Vec::new();

        for (&id, entry) in &holdings.volumes {
            let is_idle = matches!(holdings.role(entry), Role::Hidden | Role::Superseded);
            let mut left = entry.replicas.len();
            for one in entry
                .replicas
                .iter()
                .filter(|one| gone.contains(&one.replica.id))
            {
                if is_idle || one.mark.is_some() {
                    self.forget_replica(one.replica.id)?;
                    left -= 1;
                } else {
                    missed.push(one.replica.id);
                }
            }

            if is_idle && left == 0 && !rescued.contains(&id) {
                self.forget_volume(id)?;
            }
        }

        let left = self.holdings(archive)?;
        self.forget_the_gone(archive, &left)?;

        if gone.len() > missed.len() {
            self.touch()?;
        }
        Ok(missed)
    }

    fn forget_volume(&mut self, id: Id) -> Result<()> {
        let parked = self.all(
            "SELECT id FROM replicas WHERE volume = ?1",
            with![id],
            |row| row.id(0),
        )?;
        for replica in parked {
            self.forget_replica(replica)?;
        }

        self.run("DELETE FROM volumes WHERE id = ?1", with![id])
    }
}
