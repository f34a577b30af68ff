//! Versions and volumes.

use std::collections::HashSet;

use wire::{Id, PeerId};

use super::sql::{Tx, json, with};
use crate::error::{Error, Result};
use crate::model::{Located, Version, Volume};
use crate::settings::likely;

impl Tx<'_> {
    /// Oldest first.
    pub(crate) fn versions(&mut self, archive: &str) -> Result<Vec<Version>> {
        let mut versions: Vec<Version> =
            self.records("SELECT record FROM versions WHERE archive = ?1", with![archive])?;
        versions.sort_by_key(|version| (version.created, version.id));
        Ok(versions)
    }

    /// The version whose last volume this is.
    pub(crate) fn version_headed_by(&mut self, volume: Id) -> Result<Option<Version>> {
        self.record("SELECT record FROM versions WHERE head = ?1", with![volume])
    }

    /// Fails, with a guess at what was meant, unless there is such an archive.
    pub(crate) fn require_archive(&mut self, name: &str) -> Result<()> {
        let query = "SELECT archive FROM versions UNION
            SELECT archive FROM volumes WHERE id NOT IN (SELECT volume FROM unfinished)";
        let names = self.all(query, &[], |row| Ok(row.text(0)?.to_owned()))?;
        if names.iter().any(|known| known == name) {
            return Ok(());
        }
        let guess = likely(name, names.iter().map(String::as_str))
            .map(|guess| format!("did you mean {guess:?}?"));
        Err(Error::failed(format!("there is no archive {name:?}"))
            .hint(guess.unwrap_or("`holdfast ls` lists them".into())))
    }

    /// Adds a version unless it is known or was deleted, and gives its number. Numbers rise with
    /// age, so one that turns up late may move later ones up.
    pub(crate) fn add_version(&mut self, version: &Version) -> Result<Option<u32>> {
        if self.is_deleted(version.id)? {
            return Ok(None);
        }
        let mut versions = self.versions(&version.archive)?;
        if versions.iter().all(|known| known.id != version.id) {
            let at = versions
                .partition_point(|known| (known.created, known.id) < (version.created, version.id));
            versions.insert(at, version.clone());
            for index in at..versions.len() {
                let least = index.checked_sub(1).map_or(1, |before| versions[before].number + 1);
                let moved = &mut versions[index];
                moved.number = moved.number.max(least);
                let upsert = "INSERT INTO versions VALUES (?1, ?2, ?3, ?4) ON CONFLICT (id) DO \
                              UPDATE SET record = ?4";
                self.run(
                    upsert,
                    with![
                        moved.id,
                        &moved.archive,
                        *moved.volumes.last().unwrap_or(&moved.id),
                        json(moved)
                    ],
                )?;
            }
            for &volume in &version.volumes {
                self.run("DELETE FROM unfinished WHERE volume = ?1", with![volume])?;
            }
            self.touch()?;
        }
        Ok(versions.iter().find(|known| known.id == version.id).map(|known| known.number))
    }

    /// Deletes versions of an archive, and the volumes that only they needed; with `strays`, also
    /// the volumes that no version names. Gives the replicas to delete from their nodes.
    pub(crate) fn delete_versions(
        &mut self,
        archive: &str,
        which: &[Id],
        strays: bool,
    ) -> Result<Vec<Located>> {
        let (gone, kept): (Vec<Version>, Vec<Version>) =
            self.versions(archive)?.into_iter().partition(|version| which.contains(&version.id));
        let mut freed: HashSet<Id> =
            gone.iter().flat_map(|version| version.volumes.clone()).collect();
        if strays {
            let query = "SELECT id FROM volumes WHERE archive = ?1 AND id NOT IN (SELECT volume \
                         FROM unfinished)";
            freed.extend(self.all(query, with![archive], |row| row.id(0))?);
        }
        for needed in kept.iter().flat_map(|version| &version.volumes) {
            freed.remove(needed);
        }
        for version in &gone {
            self.run("DELETE FROM versions WHERE id = ?1", with![version.id])?;
            self.mark_deleted(version.id)?;
        }
        self.delete_volumes(freed)
    }

    /// Deletes the versions before an adopted one, once every mirror has been certified to hold that.
    /// Their replicas are left for a sweep.
    pub(crate) fn retire_superseded(&mut self, archive: &str) -> Result<()> {
        let mut older = self.versions(archive)?;
        let Some(newest) = older.pop().filter(|newest| newest.supersedes && !older.is_empty())
        else {
            return Ok(());
        };
        for &volume in newest
            .volumes
            .iter()
            .filter(|volume| older.iter().any(|version| !version.volumes.contains(volume)))
        {
            let replicas = self.replicas_of(volume)?;
            let proven = replicas
                .iter()
                .filter(|(_, evidence)| evidence.in_step && !evidence.damaged)
                .count();
            if replicas.first().is_none_or(|(located, _)| proven < located.volume.copies.into()) {
                return Ok(());
            }
        }
        self.delete_versions(
            archive,
            &Vec::from_iter(older.iter().map(|version| version.id)),
            false,
        )
        .map(drop)
    }

    pub(crate) fn volume(&mut self, id: Id) -> Result<Option<Volume>> {
        self.record("SELECT record FROM volumes WHERE id = ?1", with![id])
    }

    pub(crate) fn volumes_of(&mut self, archive: &str) -> Result<Vec<Volume>> {
        self.records("SELECT record FROM volumes WHERE archive = ?1", with![archive])
    }

    /// Adds a volume, unless it is known or was deleted.
    pub(crate) fn add_volume(&mut self, volume: &Volume) -> Result<()> {
        let insert = "INSERT INTO volumes SELECT ?1, ?2, 0, ?3
            WHERE NOT EXISTS (SELECT 1 FROM deleted WHERE id = ?1) ON CONFLICT DO NOTHING";
        self.run(insert, with![volume.id, &volume.archive, json(volume)])
    }

    /// Notes whether every way of getting the volume back has been tried in vain. True if that is news.
    pub(crate) fn set_lost(&mut self, volume: Id, lost: bool) -> Result<bool> {
        self.any(
            "UPDATE volumes SET lost = ?2 WHERE id = ?1 AND lost <> ?2 RETURNING id",
            with![volume, i64::from(lost)],
        )
    }

    /// Gives the replicas to delete from their nodes.
    pub(crate) fn delete_volumes(
        &mut self,
        volumes: impl IntoIterator<Item = Id>,
    ) -> Result<Vec<Located>> {
        let mut replicas = Vec::new();
        for volume in volumes {
            for (located, _) in self.replicas_of(volume)? {
                self.delete_replica(located.replica.id)?;
                replicas.push(located);
            }
            self.run("DELETE FROM volumes WHERE id = ?1", with![volume])?;
            self.run("DELETE FROM unfinished WHERE volume = ?1", with![volume])?;
            self.mark_deleted(volume)?;
        }
        self.touch().map(|()| replicas)
    }

    /// Notes, before the first byte is sent, that a put is sending a volume to a node.
    pub(crate) fn begin_upload(&mut self, volume: Id, node: PeerId, worker: Id) -> Result<()> {
        self.run(
            "INSERT INTO unfinished VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING",
            with![volume, node, worker],
        )
    }

    /// Volumes of puts that have died, each with a node that it was being sent to.
    pub(crate) fn abandoned(&mut self) -> Result<Vec<(Id, PeerId)>> {
        self.all(
            "SELECT volume, node FROM unfinished WHERE worker NOT IN (SELECT id FROM workers)",
            &[],
            |row| Ok((row.id(0)?, row.text(1)?.parse().map_err(super::sql::damaged)?)),
        )
    }

    /// Whether a living process is placing replicas of this volume.
    pub(crate) fn is_being_placed(&mut self, volume: Id) -> Result<bool> {
        let query = "SELECT 1 FROM unfinished WHERE volume = ?1 AND worker IN (SELECT id FROM \
                     workers)
            UNION SELECT 1 FROM claims WHERE subject = ?1";
        self.any(query, with![volume])
    }
}
