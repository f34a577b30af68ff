//! The facts that this catalog shares with others through the nodes.

use std::collections::{BTreeSet, HashSet};

use common::{Result, Version};
use decide::Volume;
use decide::evidence::Evidence;
use decide::ledger::{Fact, Notice, Record};
use proto::{Id, PeerId};
use snapshot::{EventKind, Level};

use crate::history::Entry;
use crate::sql::{Tx, damaged, json, with};

impl Tx<'_> {
    /// All that `node` should have been told. It needs notice of a version only if it holds
    /// something of that archive, and not the version's own record.
    pub fn facts_for(&mut self, node: PeerId) -> Result<BTreeSet<Fact>> {
        let mut facts = BTreeSet::new();
        facts.extend(self.ids_in("deleted")?.into_iter().map(Fact::Dropped));
        facts.extend(self.ids_in("exposed")?.into_iter().map(Fact::Exposed));
        facts.extend(self.ids_in("proven")?.into_iter().map(Fact::Proven));

        let held = "FROM replicas JOIN volumes ON volumes.id = volume WHERE node = ?1";
        let merged =
            format!("SELECT volumes.record {held} AND origin IN (SELECT volume FROM maps)");
        let merged: Vec<Volume> = self.records(&merged, with![node])?;
        let carried = HashSet::<Id>::from_iter(merged.iter().flat_map(Volume::names));

        let elsewhere = format!(
            "SELECT record FROM versions WHERE archive IN (SELECT archive {held})
                AND head NOT IN (SELECT origin {held})
                AND NOT EXISTS (SELECT 1 FROM deleted WHERE deleted.id = versions.id)"
        );
        let mut versions: Vec<Version> = self.records(&elsewhere, with![node])?;
        versions.retain(|version| !carried.contains(&version.head()));
        facts.extend(versions.iter().map(|version| Fact::Stored(version.into())));
        Ok(facts)
    }

    fn ids_in(&mut self, table: &str) -> Result<Vec<Id>> {
        self.all(&format!("SELECT id FROM {table}"), &[], |row| row.id(0))
    }

    /// A record that was read or written before.
    pub fn known_record(&mut self, id: Id) -> Result<Option<Record>> {
        self.first(
            "SELECT facts FROM records WHERE id = ?1",
            with![id],
            |row| {
                Record::from_bytes(row.blob(0)?).ok_or_else(|| damaged("a record cannot be read"))
            },
        )
    }

    pub fn knows_record(&mut self, id: Id) -> Result<bool> {
        self.any("SELECT 1 FROM records WHERE id = ?1", with![id])
    }

    pub fn remember_record(&mut self, id: Id, record: &Record) -> Result<()> {
        let insert = "INSERT INTO records VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        self.run(insert, with![id, record.to_bytes()])
    }

    /// Its facts stay known.
    pub fn forget_record(&mut self, id: Id) -> Result<()> {
        self.run("DELETE FROM records WHERE id = ?1", with![id])
    }

    /// Takes in a record that was found on a node.
    pub fn learn(&mut self, id: Id, record: &Record) -> Result<()> {
        for fact in &record.0 {
            match fact {
                Fact::Dropped(id) => self.learn_of_drop(*id)?,
                Fact::Exposed(id) => self.set_exposed(*id)?,
                Fact::Proven(id) => self.set_proven_in_full(*id)?,
                Fact::Stored(notice) => self.learn_of_version(notice)?,
            }
        }

        self.finish_merges_that_took_over()?;
        self.remember_record(id, record)?;
        self.touch()
    }

    fn learn_of_drop(&mut self, id: Id) -> Result<()> {
        if !self.mark_on_hearsay(id)? {
            return Ok(());
        }
        self.run("DELETE FROM notices WHERE id = ?1", with![id])?;

        let hidden: Option<Version> =
            self.record("SELECT record FROM versions WHERE id = ?1", with![id])?;
        let Some(Version {
            archive, number, ..
        }) = hidden
        else {
            return Ok(());
        };

        let message = format!(
            "a record on a node says that {archive:?} version {number} was removed from another \
             home; `holdfast ls --removed` lists it while its volumes exist"
        );
        self.log(Entry::new(Level::Warning, EventKind::RemovedElsewhere, message).archive(&archive))
    }

    fn learn_of_version(&mut self, notice: &Notice) -> Result<()> {
        let insert = "INSERT INTO notices SELECT ?1, ?2, ?3
            WHERE NOT EXISTS (SELECT 1 FROM versions WHERE id = ?1)
            AND NOT EXISTS (SELECT 1 FROM deleted WHERE id = ?1) ON CONFLICT DO NOTHING";
        self.run(insert, with![notice.version, &notice.archive, json(notice)])
    }

    /// `id` is that of a replica, or of a volume.
    pub fn set_exposed(&mut self, id: Id) -> Result<()> {
        self.run(
            "INSERT INTO exposed VALUES (?1) ON CONFLICT DO NOTHING",
            with![id],
        )?;
        self.update_evidence(id, Evidence::expose)
    }

    pub fn count_exposed(&mut self) -> Result<i64> {
        Ok(self
            .first("SELECT count(*) FROM exposed", &[], |row| row.int(0))?
            .unwrap_or(0))
    }

    pub fn is_exposed(&mut self, id: Id) -> Result<bool> {
        self.any("SELECT 1 FROM exposed WHERE id = ?1", with![id])
    }

    pub fn set_proven_in_full(&mut self, replica: Id) -> Result<()> {
        let insert = "INSERT INTO proven VALUES (?1) ON CONFLICT DO NOTHING RETURNING id";
        let is_news = self.any(insert, with![replica])?;
        if !is_news {
            return Ok(());
        }

        self.update_evidence(replica, |evidence| {
            evidence.proven_in_full = true;
            evidence.proven_blocks = None;
            evidence.in_step = true;
        })
    }

    /// The evidence of a replica that has just been found, from what the records have said of it.
    pub(crate) fn first_evidence(&mut self, replica: Id) -> Result<Evidence> {
        let mut evidence = Evidence::new(self.now()?);
        if self.is_exposed(replica)? {
            evidence.expose();
        }

        evidence.proven_in_full = self.any("SELECT 1 FROM proven WHERE id = ?1", with![replica])?;
        evidence.in_step = evidence.proven_in_full;
        Ok(evidence)
    }
}
