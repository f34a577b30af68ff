//! The maps of merged volumes, the footprints of versions, and which of them fit together.

use std::collections::HashSet;

use common::{Footprint, Result, Version};
use decide::Volume;
use decide::holdings::{Authority, Checks, Holdings, Pairing, VolumeEntry};
use decide::map::Map;
use proto::Id;
use serde::Serialize;

use crate::sql::{Tx, Value, damaged, with};

/// Where a merged volume comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Maker {
    ThisCatalog,
    Another,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::new()).expect("maps and footprints always serialize")
}

impl Tx<'_> {
    /// Adds the map of a merged volume, unless it is known.
    pub fn add_map(&mut self, volume: &Volume, map: &Map, maker: Maker) -> Result<()> {
        let own = i64::from(maker == Maker::ThisCatalog);
        self.run(
            "INSERT INTO maps VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING",
            with![volume.origin(), &volume.archive, own, encode(map)],
        )
    }

    /// It is empty for a volume that is no merge.
    pub fn map(&mut self, volume: &Volume) -> Result<Map> {
        if volume.merged.is_none() {
            return Ok(Map::default());
        }

        let query = "SELECT map FROM maps WHERE volume = ?1";
        let map = self.first(query, with![volume.origin()], |row| {
            postcard::from_bytes(row.blob(0)?).map_err(damaged)
        })?;
        map.ok_or_else(|| damaged("a merged volume has no map"))
    }

    pub fn add_footprint(&mut self, version: &Version, footprint: &Footprint) -> Result<()> {
        self.run(
            "INSERT INTO footprints VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING",
            with![version.id, &version.archive, encode(footprint)],
        )
    }

    /// A version that this catalog did not store has none until its index has been read.
    pub fn footprint(&mut self, version: &Version) -> Result<Option<Footprint>> {
        let query = "SELECT footprint FROM footprints WHERE version = ?1";
        self.first(query, with![version.id], |row| {
            postcard::from_bytes(row.blob(0)?).map_err(damaged)
        })
    }

    /// The versions of an archive that have one.
    pub fn with_footprints(&mut self, archive: &str) -> Result<HashSet<Id>> {
        let query = "SELECT version FROM footprints WHERE archive = ?1";
        let versions = self.all(query, with![archive], |row| row.id(0))?;
        Ok(versions.into_iter().collect())
    }

    pub(crate) fn checks_where(&mut self, condition: &str, values: &[Value]) -> Result<Checks> {
        let query = format!("SELECT volume FROM maps WHERE own <> 0 AND {condition}");
        let own = self.all(&query, values, |row| row.id(0))?;

        let query = format!("SELECT version, volume, resolves FROM resolutions WHERE {condition}");
        let resolutions = self.all(&query, values, |row| {
            let pairing = Pairing {
                version: row.id(0)?,
                volume: row.id(1)?,
            };
            Ok((pairing, row.int(2)? != 0))
        })?;

        Ok(Checks {
            own: own.into_iter().collect(),
            resolutions: resolutions.into_iter().collect(),
            held: self.held_where(condition, values)?,
        })
    }

    pub(crate) fn has_merges(&mut self, archive: &str) -> Result<bool> {
        self.any(
            "SELECT 1 FROM maps WHERE archive = ?1 LIMIT 1",
            with![archive],
        )
    }

    /// A catalog from a backup may hold a merge for unfinished that has long since taken over. A record of
    /// what it was made of shows that.
    pub(crate) fn finish_merges_that_took_over(&mut self) -> Result<()> {
        let query = "SELECT record FROM volumes WHERE id IN (SELECT volume FROM unfinished)
            AND id IN (SELECT volume FROM maps) AND id IN (SELECT volume FROM replicas)";
        let unfinished: Vec<Volume> = self.records(query, &[])?;
        if unfinished.is_empty() {
            return Ok(());
        }

        self.reap()?;
        for volume in unfinished {
            let holdings = self.holdings(&volume.archive)?;
            let is_dropped = |entry: &VolumeEntry| {
                entry
                    .mark
                    .is_some_and(|mark| mark.authority == Authority::Hearsay)
            };
            let has_taken_over = volume
                .names()
                .any(|name| holdings.having(name).any(is_dropped));

            if has_taken_over && !self.is_being_placed(volume.id)? {
                self.finish_volume(volume.id)?;
                self.touch()?;
            }
        }
        Ok(())
    }

    /// Whether a volume that was dropped may serve only because a version has yet to be checked against
    /// a merge.
    pub(crate) fn awaits_a_resolution(&mut self, volume: &Volume) -> Result<bool> {
        if !self.is_marked(volume.id)? || !self.has_merges(&volume.archive)? {
            return Ok(false);
        }

        let holdings = self.holdings(&volume.archive)?;
        let is_shared = |merged: &Volume| {
            merged.origin() != volume.origin() && volume.names().any(|name| merged.has_name(name))
        };
        Ok(holdings
            .kept()
            .iter()
            .any(|version| holdings.unchecked_for(version).into_iter().any(is_shared)))
    }

    /// Takes in what the manifest of a merged volume says beside its record.
    pub fn import_merge(&mut self, volume: &Volume, versions: &[Version]) -> Result<()> {
        self.add_versions(&volume.archive, versions)?;
        self.finish_merges_that_took_over()?;
        self.resolve_late_versions(&volume.archive)
    }

    /// Finds out which merged volumes serve the versions that were stored while they were made, as far
    /// as those have footprints.
    pub fn resolve_late_versions(&mut self, archive: &str) -> Result<()> {
        if !self.has_merges(archive)? {
            return Ok(());
        }

        let holdings = self.holdings(archive)?;
        for version in holdings.kept() {
            for volume in holdings.unchecked_for(version) {
                let Some(footprint) = self.footprint(version)? else {
                    break;
                };
                let resolves = i64::from(self.map(volume)?.resolves(&footprint));

                self.run(
                    "INSERT INTO resolutions VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING",
                    with![version.id, volume.origin(), archive, resolves],
                )?;
                self.touch()?;
            }
        }
        Ok(())
    }

    /// Forgets the removed versions whose records no volume can have any longer, and what was noted
    /// of versions and volumes that are gone.
    pub(crate) fn forget_the_gone(&mut self, archive: &str, holdings: &Holdings) -> Result<()> {
        for entry in holdings
            .versions
            .iter()
            .filter(|entry| entry.mark.is_some())
        {
            if holdings.having(entry.version.head()).next().is_none() {
                self.run(
                    "DELETE FROM versions WHERE id = ?1",
                    with![entry.version.id],
                )?;
            }
        }

        let statements = [
            "DELETE FROM footprints WHERE archive = ?1 AND version NOT IN (SELECT id FROM versions)",
            "DELETE FROM maps WHERE archive = ?1 AND volume NOT IN (SELECT origin FROM volumes)
                AND volume NOT IN (SELECT volume FROM resumable)",
            "DELETE FROM resolutions WHERE archive = ?1 AND volume NOT IN (SELECT volume FROM maps)",
            "DELETE FROM holds WHERE archive = ?1 AND version NOT IN (SELECT id FROM versions)",
            "DELETE FROM usages WHERE archive = ?1 AND archive NOT IN (SELECT archive FROM versions)",
        ];
        statements
            .iter()
            .try_for_each(|statement| self.run(statement, with![archive]))
    }
}
