//! Versions and volumes.

use std::collections::BTreeSet;

use common::{Error, Result, Version, likely};
use decide::Volume;
use decide::holdings::{Authority, Role, VersionEntry};
use proto::{Id, PeerId};

use crate::sql::{Tx, json, with};

/// Which archives count as being there.
#[derive(Clone, Copy, PartialEq)]
pub enum Listed {
    Kept,
    /// Also those that were removed, and of which the nodes still hold something.
    KeptOrRemoved,
}

/// A volume that a process had begun to send to a node when it died.
#[derive(Clone, Copy, PartialEq)]
pub struct Abandoned {
    pub volume: Id,
    pub node: PeerId,
}

const NOT_REMOVED: &str = "NOT EXISTS (SELECT 1 FROM deleted WHERE deleted.id = versions.id)";

impl Tx<'_> {
    /// Those that are not removed, oldest first.
    pub fn versions(&mut self, archive: &str) -> Result<Vec<Version>> {
        let query = format!("SELECT record FROM versions WHERE archive = ?1 AND {NOT_REMOVED}");
        let mut versions: Vec<Version> = self.records(&query, with![archive])?;
        versions.sort_by_key(Version::age);
        Ok(versions)
    }

    /// The removed ones too, oldest first.
    pub fn versions_ever(&mut self, archive: &str) -> Result<Vec<VersionEntry>> {
        let mut entries = self.version_entries("archive = ?1", with![archive])?;
        entries.sort_by_key(|entry| entry.version.age());
        Ok(entries)
    }

    /// The version whose last volume this is, or stands for.
    pub fn version_headed_by(&mut self, volume: &Volume) -> Result<Option<Version>> {
        let query = format!("SELECT record FROM versions WHERE head = ?1 AND {NOT_REMOVED}");
        self.record(&query, with![volume.origin()])
    }

    /// The versions whose records a merged volume carries, since it has taken in their last volumes. One
    /// that is removed only by hearsay is among them.
    pub fn versions_carried_by(&mut self, volume: &Volume) -> Result<Vec<Version>> {
        if volume.merged.is_none() {
            return Ok(Vec::new());
        }

        let mut entries = self.versions_ever(&volume.archive)?;
        entries.retain(|entry| {
            entry
                .mark
                .is_none_or(|mark| mark.authority == Authority::Hearsay)
        });
        entries.retain(|entry| volume.has_name(entry.version.head()));
        Ok(entries.into_iter().map(|entry| entry.version).collect())
    }

    /// Adds those of many versions of one archive that are not known.
    pub(crate) fn add_versions(&mut self, archive: &str, versions: &[Version]) -> Result<()> {
        let query = "SELECT id FROM versions WHERE archive = ?1";
        let known = BTreeSet::from_iter(self.all(query, with![archive], |row| row.id(0))?);

        let new = Vec::from_iter(
            versions
                .iter()
                .filter(|version| !known.contains(&version.id)),
        );
        for version in &new {
            self.enter_version(version)?;
        }
        if !new.is_empty() {
            self.renumber(archive)?;
        }
        Ok(())
    }

    /// The removed ones too.
    pub fn archive_names(&mut self) -> Result<Vec<String>> {
        let query = "SELECT archive FROM versions UNION SELECT archive FROM notices UNION
            SELECT archive FROM volumes WHERE id NOT IN (SELECT volume FROM unfinished)";
        self.all(query, &[], |row| Ok(row.text(0)?.to_owned()))
    }

    /// Fails, with a guess at what was meant, unless there is such an archive.
    pub fn require_archive(&mut self, name: &str, listed: Listed) -> Result<()> {
        let absent = Error::refused(format!("there is no archive {name:?}"));

        let names = self.archive_names()?;
        if !names.iter().any(|known| known == name) {
            return Err(match likely(name, names.iter().map(String::as_str)) {
                Some(guess) => absent.hint(format!("did you mean {guess:?}?")),
                None => absent.hint("`holdfast ls` lists them"),
            });
        }
        if listed == Listed::KeptOrRemoved || !self.versions(name)?.is_empty() {
            return Ok(());
        }

        let holdings = self.holdings(name)?;
        if holdings.unseen.is_empty() && holdings.in_role(Role::Stray).next().is_none() {
            let hint = "it was removed; `holdfast ls --removed` lists what is left of it";
            return Err(absent.hint(hint));
        }
        Ok(())
    }

    /// Adds a version unless it is known, and gives its number.
    pub fn add_version(&mut self, version: &Version) -> Result<u32> {
        let entries = self.versions_ever(&version.archive)?;
        if let Some(known) = entries.iter().find(|known| known.version.id == version.id) {
            let completed = completed(&known.version, version);
            if completed != known.version {
                self.save_version(&completed)?;
            }
            return Ok(known.version.number);
        }

        self.enter_version(version)?;

        let renumbered = self.renumber(&version.archive)?;
        let own = renumbered.iter().find(|one| one.id == version.id);
        Ok(own.unwrap_or(version).number)
    }

    fn enter_version(&mut self, version: &Version) -> Result<()> {
        self.save_version(version)?;
        self.run("DELETE FROM notices WHERE id = ?1", with![version.id])?;
        for &volume in &version.volumes {
            self.finish_volume(volume)?;
        }
        self.touch()
    }

    /// Gives the versions whose numbers it has changed.
    fn renumber(&mut self, archive: &str) -> Result<Vec<Version>> {
        let renumbered = renumber(self.versions_ever(archive)?);
        for version in &renumbered {
            self.save_version(version)?;
        }
        Ok(renumbered)
    }

    fn save_version(&mut self, version: &Version) -> Result<()> {
        let upsert = "INSERT INTO versions VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (id) DO UPDATE SET record = ?4";
        self.run(
            upsert,
            with![version.id, &version.archive, version.head(), json(version)],
        )
    }

    pub fn volume(&mut self, id: Id) -> Result<Option<Volume>> {
        self.record("SELECT record FROM volumes WHERE id = ?1", with![id])
    }

    pub fn volumes_of(&mut self, archive: &str) -> Result<Vec<Volume>> {
        self.records(
            "SELECT record FROM volumes WHERE archive = ?1",
            with![archive],
        )
    }

    /// Adds a volume, unless it is known.
    pub fn add_volume(&mut self, volume: &Volume) -> Result<()> {
        let insert = "INSERT INTO volumes VALUES (?1, ?2, 0, ?3, ?4) ON CONFLICT DO NOTHING";
        self.run(
            insert,
            with![volume.id, &volume.archive, json(volume), volume.origin()],
        )
    }

    pub(crate) fn save_volume(&mut self, volume: &Volume) -> Result<()> {
        self.run(
            "UPDATE volumes SET record = ?2 WHERE id = ?1",
            with![volume.id, json(volume)],
        )
    }

    /// Notes that every way of getting the volume back has been tried in vain. True if that is news.
    pub fn set_lost(&mut self, volume: Id) -> Result<bool> {
        let update = "UPDATE volumes SET lost = 1 WHERE id = ?1 AND lost <> 1 RETURNING id";
        self.any(update, with![volume])
    }

    pub fn clear_lost(&mut self, volume: Id) -> Result<()> {
        self.run(
            "UPDATE volumes SET lost = 0 WHERE id = ?1 AND lost <> 0",
            with![volume],
        )
    }

    /// From now on no sweep takes the volume for the leftover of a dead put.
    pub fn finish_volume(&mut self, volume: Id) -> Result<()> {
        self.run("DELETE FROM unfinished WHERE volume = ?1", with![volume])?;
        self.run("DELETE FROM resumable WHERE volume = ?1", with![volume])?;
        self.release_partials(volume)
    }

    /// Notes, before the first byte is sent, that a put is sending a volume to a node.
    pub fn begin_upload(&mut self, volume: Id, node: PeerId, worker: Id) -> Result<()> {
        self.run(
            "INSERT INTO unfinished VALUES (?1, ?2, ?3) ON CONFLICT DO NOTHING",
            with![volume, node, worker],
        )
    }

    /// For an upload that the node never accepted.
    pub fn cancel_upload(&mut self, volume: Id, node: PeerId) -> Result<()> {
        self.run(
            "DELETE FROM unfinished WHERE volume = ?1 AND node = ?2",
            with![volume, node],
        )
    }

    /// What the puts and repairs that have died left unfinished, and no later put is to take over.
    pub fn abandoned(&mut self) -> Result<Vec<Abandoned>> {
        let query =
            "SELECT volume, node FROM unfinished WHERE worker NOT IN (SELECT id FROM workers)
            AND volume NOT IN (SELECT volume FROM resumable WHERE expires > ?1)";
        self.all(query, with![self.clock()], |row| {
            Ok(Abandoned {
                volume: row.id(0)?,
                node: row.peer(1)?,
            })
        })
    }

    /// Whether a living process has sent this node a volume that it has not entered yet.
    pub fn is_receiving(&mut self, node: PeerId) -> Result<bool> {
        let query =
            "SELECT 1 FROM unfinished WHERE node = ?1 AND worker IN (SELECT id FROM workers)";
        self.any(query, with![node])
    }

    /// Whether a living process is placing replicas of this volume.
    pub fn is_being_placed(&mut self, volume: Id) -> Result<bool> {
        let query = "SELECT 1 FROM unfinished
            WHERE volume = ?1 AND worker IN (SELECT id FROM workers)
            UNION SELECT 1 FROM claims WHERE subject = ?1";
        self.any(query, with![volume])
    }
}

/// A record with what only an `other` copy of it has. An earlier release leaves out what it does not know
/// when it copies a manifest, and a merged volume's leaves out the outline.
fn completed(known: &Version, other: &Version) -> Version {
    let fuller = if known.coverage.is_plain() {
        other
    } else {
        known
    };
    Version {
        coverage: fuller.coverage.clone(),
        outline: known.outline.clone().or(other.outline.clone()),
        single: known.single.or(other.single),
        pages: known.pages.or(other.pages),
        rhythm: known.rhythm.or(other.rhythm),
        empty_files: known.empty_files.or(other.empty_files),
        ..known.clone()
    }
}

/// The versions, of those given oldest first, that need another number. Numbers rise with age, so
/// one that turns up late may move later ones up. A removed one never moves one that is kept, and
/// takes a free number if its own is in use.
fn renumber(entries: Vec<VersionEntry>) -> Vec<Version> {
    let (kept, removed): (Vec<_>, Vec<_>) = entries.into_iter().partition(|one| one.mark.is_none());
    let mut changed = Vec::new();
    let mut used = BTreeSet::new();

    for VersionEntry { version, .. } in kept {
        let number = version
            .number
            .max(used.last().map_or(1, |last: &u32| last.saturating_add(1)));
        used.insert(number);
        changed.extend((number != version.number).then_some(Version { number, ..version }));
    }

    let (_, displaced): (Vec<_>, Vec<_>) = removed
        .into_iter()
        .partition(|one| used.insert(one.version.number));
    for VersionEntry { version, .. } in displaced {
        let number = used.last().map_or(1, |last| last.saturating_add(1));
        used.insert(number);
        changed.push(Version { number, ..version });
    }
    changed
}
