//! What the user and the world do.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use super::ledger::{BUSY, Files, Made, Name};
use super::oracle::{Opened, read_files, remove};
use super::world::{ADOPTED, Gate, HOMES, MIRRORED, NODES, World};
use crate::harness::*;

const STORED: [&str; 2] = ["file", "tree"];

fn bytes(label: &str, length: u64) -> Vec<u8> {
    stream(label.as_bytes()).bytes(length as usize)
}

fn write_files(root: &Path, files: &Files) {
    remove(root);
    for (path, bytes) in files {
        let path = if path.is_empty() {
            root.to_owned()
        } else {
            root.join(path)
        };
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

fn size(files: &Files) -> u64 {
    files.values().map(|bytes| bytes.len() as u64).sum()
}

impl World {
    pub fn step(&mut self) {
        self.step += 1;
        let home = self.pick(&HOMES);
        match self.chance.below(100) {
            0..21 => self.put(home),
            21..24 => self.nights(home),
            24..30 => self.adopt(home),
            30..48 => self.rm(home),
            48..56 => drop(self.command(home, "repair")),
            56..60 => drop(self.command(home, "audit")),
            60..67 => self.get(home),
            67..71 => self.drain(home),
            71..75 => self.remove_node(home),
            75..80 => self.add_nodes(home),
            80..82 => self.recover(home),
            82..86 => self.save_or_restore(home),
            86..94 => self.leave_or_return(),
            _ if self.has_faults => self.harm(),
            _ => self.rm(home),
        }
        self.check();
    }

    /// What happens while another command is held up.
    pub fn interlude(&mut self) {
        let home = self.pick(&HOMES);
        match self.chance.below(10) {
            0..3 => self.put(home),
            3..7 => self.rm(home),
            7 => drop(self.command(home, "repair")),
            8 => self.drain(home),
            _ => self.remove_node(home),
        }
    }

    /// A size that no other version has.
    fn serial(&self) -> u64 {
        self.ledger.0.len() as u64
    }

    /// Most of each version is in the one before, so that they share volumes.
    fn next_version(&mut self, archive: &str) -> Made {
        let serial = self.serial();
        let fresh = bytes(&format!("fresh {serial}"), serial);
        let shared = format!("shared {}", self.step / 25);
        let mut made = Made {
            step: self.step,
            ..Made::default()
        };

        let is_first = self.ledger.0.keys().all(|name| name.archive != archive);
        made.files = match archive {
            "file" if is_first => Files::from([(String::new(), bytes(&shared, self.volume_size))]),
            _ if self.once_in(7) => {
                let path = if archive == "file" { "" } else { "stray" };
                Files::from([(path.into(), [&fresh[..], b"!"].concat())])
            }
            "file" => Files::from([(
                String::new(),
                [bytes(&shared, self.volume_size), fresh].concat(),
            )]),
            _ => {
                made.skipped = self.once_in(4);
                let busy = (!made.skipped).then(|| (BUSY.into(), bytes(BUSY, 10_000)));
                let large = ("large".into(), bytes(&shared, 100_000));
                [large, ("sub/fresh".into(), fresh)]
                    .into_iter()
                    .chain(busy)
                    .collect()
            }
        };
        made
    }

    fn store(&mut self, home: &str, archive: &str, made: Made, arguments: &str) {
        let name = Name {
            archive: archive.into(),
            bytes: size(&made.files),
        };
        assert!(self.ledger.0.insert(name.clone(), made).is_none());

        let ran = self.command(home, &format!("{arguments} --name {archive} --json"));
        if matches!(ran.code, Some(0 | 3 | 4)) && ran.json()["version"].is_u64() {
            self.ledger.0.get_mut(&name).unwrap().acknowledged = true;
            self.tally.acknowledged += 1;
        }
    }

    fn put(&mut self, home: &str) {
        let archive = self.pick(&STORED);
        self.put_as(home, archive);
    }

    fn put_as(&mut self, home: &str, archive: &str) {
        let made = self.next_version(archive);
        let source = format!("source-{}", self.serial());
        write_files(&self.fleet.path(&source), &made.files);
        if made.skipped {
            unreadable(&self.fleet.path(&source).join(BUSY));
        }

        let layout = match self.step / 25 % 4 {
            1 => "--copies 1",
            3 => "--spread 2/3",
            _ => "--copies 2",
        };
        self.store(home, archive, made, &format!("put {source} {layout}"));
        remove(&self.fleet.path(source));
    }

    /// Enough volumes for the repair to merge them.
    fn nights(&mut self, home: &str) {
        (0..4).for_each(|_| self.put_as(home, "tree"));
        self.command(home, "repair");
    }

    /// The repository grows and is sometimes pruned, and the mirrors follow it.
    fn adopt(&mut self, home: &str) {
        let serial = self.serial();
        let mut files = self.mirrors.get(MIRRORED[0]).cloned().unwrap_or_default();
        let mut is_pruned = false;
        if files.len() > 2 && self.once_in(2) {
            files.pop_first();
            is_pruned = true;
        }
        // The last three digits of its size tell the version.
        let rest = size(&files) % 1000;
        let length = 20_000 + (1000 + serial - rest) % 1000;
        files.insert(
            format!("data/{serial:04}"),
            bytes(&format!("pack {serial}"), length),
        );

        write_files(&self.fleet.path(ADOPTED), &files);
        for node in MIRRORED {
            write_files(&self.fleet.path(format!("mirror-{node}/repo")), &files);
            self.mirrors.insert(node.into(), files.clone());
        }
        let earlier = self
            .ledger
            .0
            .iter_mut()
            .filter(|(name, _)| name.archive == ADOPTED);
        earlier.for_each(|(_, made)| made.released |= is_pruned);

        let names = self.open(home).nodes(&self.fleet);
        let sites = MIRRORED.iter().filter_map(|&node| names.get(node));
        let at = String::from_iter(sites.map(|name| format!(" --at {name}:mirror/repo")));
        let made = Made {
            files,
            step: self.step,
            ..Made::default()
        };
        self.store(home, ADOPTED, made, &format!("adopt {ADOPTED}{at}"));
        self.release_adoptions();
    }

    /// An adoption gives way to any later one that restores.
    fn release_adoptions(&mut self) {
        let standing = self
            .ledger
            .0
            .iter()
            .filter(|(name, made)| name.archive == ADOPTED && !made.released);
        let standing = Vec::from_iter(standing.map(|(name, _)| name.clone()));
        if standing.len() < 2 {
            return;
        }

        let outcomes = self.trial(&World::all_nodes(), standing);
        let restoring = outcomes.iter().filter(|(_, outcome)| outcome.is_ok());
        let newest = restoring.map(|(name, _)| self.ledger.0[name].step).max();
        for name in outcomes.keys() {
            let made = self.ledger.0.get_mut(name).unwrap();
            made.released = Some(made.step) < newest;
            // The mirrors have its files, so the later one is owed in its place.
            made.acknowledged |= Some(made.step) == newest && outcomes[name].is_ok();
        }
    }

    fn force(&self) -> &'static str {
        if self.gate == Gate::Bypassed {
            "--force"
        } else {
            ""
        }
    }

    fn rm(&mut self, home: &str) {
        let archive = self.pick(&STORED);
        let mut before = self.open(home).versions();
        before.retain(|name, _| name.archive == archive);
        let numbers = Vec::from_iter(before.values().copied());
        let number = if numbers.is_empty() {
            1
        } else {
            self.pick(&numbers)
        };
        let keep = self.pick(&[1, 1, 2]);

        let choice = self.chance.below(20);
        let (flag, named): (String, BTreeSet<Name>) = match choice {
            0 => (String::new(), before.keys().cloned().collect()),
            1..5 => {
                let named = before.iter().filter(|(_, own)| **own == number);
                (
                    format!("--version {number}"),
                    named.map(|(name, _)| name.clone()).collect(),
                )
            }
            5..8 => ("--strays".into(), BTreeSet::new()),
            _ => (format!("--keep {keep}"), BTreeSet::new()),
        };

        let standing = self.standing();
        let ran = self.command(home, &format!("rm {archive} {flag} {}", self.force()));
        let opened = self.open(home);
        let after = opened.versions();
        let is_everywhere = self.away.is_empty() && opened.nodes(&self.fleet).len() == NODES.len();
        drop(opened);

        // Other commands remove versions too: one that overtook this, or one that it has now heard of.
        let gone = before.keys().filter(|name| !after.contains_key(name));
        let gone = Vec::from_iter(gone.filter(|name| !self.ledger.0[*name].released).cloned());
        let late = self.removed_unseen(archive, &before);
        let mut staying = BTreeSet::from_iter(after.into_keys());
        staying.extend(
            standing
                .into_iter()
                .filter(|name| self.ledger.0[name].released),
        );
        staying.extend(before.keys().filter(|name| !gone.contains(name)).cloned());

        for name in gone.into_iter().chain(late.clone()) {
            let is_allowed = named.contains(&name)
                || choice < 5 && late.contains(&name)
                || choice >= 8 && self.ledger.is_pushed_out(&name, &staying, keep);
            let made = self.ledger.0.get_mut(&name).unwrap();
            // A command that this one has overtaken may have removed it, and will answer for that.
            let is_excused = !made.is_owed() || self.is_nested;
            assert!(is_allowed || is_excused, "LOST: rm {flag} took {name:?}");

            made.released |= is_allowed;
            made.buried = is_allowed && is_everywhere && ran.code == Some(0);
            self.tally.removed += u32::from(is_allowed);
        }
    }

    /// A command that is being overtaken in the same home may have imported a version just before
    /// `rm` began, and after it was seen what the home `knew`. Gives those that are now removed.
    fn removed_unseen(&mut self, archive: &str, knew: &BTreeMap<Name, u32>) -> Vec<Name> {
        if !self.is_nested {
            return Vec::new();
        }
        let listed = Opened::recovered(&self.fleet, &World::all_nodes(), &self.runtime).versions();
        let owed = self
            .ledger
            .owed()
            .map(|(name, _)| name)
            .filter(|name| name.archive == archive);
        owed.filter(|name| !knew.contains_key(name) && !listed.contains_key(name))
            .cloned()
            .collect()
    }

    fn standing(&self) -> BTreeSet<Name> {
        let standing = self.ledger.0.iter().filter(|(_, made)| !made.released);
        standing.map(|(name, _)| name.clone()).collect()
    }

    fn get(&mut self, home: &str) {
        let archive = self.pick(&["file", "tree", ADOPTED]);
        let opened = self.open(home);
        let sees_all = self.away.is_empty() && opened.nodes(&self.fleet).len() == NODES.len();
        let known = opened.versions();
        drop(opened);

        let owed = self
            .ledger
            .owed()
            .filter(|(name, _)| name.archive == archive);
        let due = owed.filter(|(name, _)| sees_all || known.contains_key(name));
        let due = Vec::from_iter(due.map(|(name, _)| name.clone()));

        remove(&self.fleet.path("out"));
        let ran = self.command(home, &format!("get {archive} out"));
        if ran.code != Some(0) {
            return;
        }
        let files = read_files(&self.fleet.path("out"));
        let made = self.ledger.0.get(&Name {
            archive: archive.into(),
            bytes: size(&files),
        });
        let made = made
            .filter(|made| made.files == files)
            .expect("WRONG BYTES");

        let newer = due
            .iter()
            .map(|name| &self.ledger.0[name])
            .find(|due| due.is_owed() && due.step > made.step);
        assert!(
            newer.is_none() || ran.err.contains("newer version"),
            "STALE: {}",
            made.step
        );
        assert!(
            !made.skipped || ran.err.contains(&format!("lacks {BUSY}")),
            "PARTIAL: {}",
            made.step
        );
    }

    /// The name that a home has for one of the nodes, if it has that node.
    fn known_node(&mut self, home: &str) -> Option<String> {
        let node = self.pick(&NODES);
        self.open(home).nodes(&self.fleet).remove(node)
    }

    fn drain(&mut self, home: &str) {
        let Some(name) = self.known_node(home) else {
            return;
        };
        self.command(home, &format!("node drain {name}"));
        if self.once_in(2) {
            self.forget(home, &name);
        }
        self.command(home, &format!("node drain {name} --cancel"));
    }

    fn remove_node(&mut self, home: &str) {
        if let Some(name) = self.known_node(home) {
            self.forget(home, &name);
        }
    }

    /// What a home could restore with the node, it must still restore without.
    fn forget(&mut self, home: &str, name: &str) {
        let before = Vec::from_iter(self.open(home).nodes(&self.fleet).into_keys());
        if before.len() <= 2 {
            return;
        }
        let known = self.open(home).versions();
        let overtaken = self.tally.overtaken;
        let ran = self.command(home, &format!("node rm {name} {}", self.force()));
        if ran.code != Some(0) || self.is_nested || self.tally.overtaken > overtaken {
            return;
        }

        let after = Vec::from_iter(self.open(home).nodes(&self.fleet).into_keys());
        let owed = self.ledger.owed().map(|(name, _)| name.clone());
        let owed = Vec::from_iter(owed.filter(|name| known.contains_key(name)));
        let failing = self
            .trial(&after, owed)
            .into_iter()
            .filter(|(_, outcome)| outcome.is_err());
        let failing = failing.map(|(name, _)| name).collect();
        for (version, outcome) in self.trial(&before, failing) {
            assert!(
                outcome.is_err(),
                "LOST: node rm {name} dropped the last copy of {version:?}"
            );
        }
    }

    fn add_nodes(&mut self, home: &str) {
        let known = self.open(home).nodes(&self.fleet);
        for node in NODES.iter().filter(|&&node| !known.contains_key(node)) {
            let ticket = &self.relays[*node].ticket;
            self.command(home, &format!("node add {node}{} {ticket}", self.step));
        }
    }

    fn recover(&mut self, home: &str) {
        self.fleet
            .sh(&format!("rm -rf {home}/catalog.db* {home}/locks"));
        self.command(home, &format!("recover {}", self.tickets()));
    }

    fn save_or_restore(&mut self, home: &str) {
        let saved = format!("{home}-saved");
        let restores = self.fleet.path(&saved).exists() && self.once_in(2);
        let (from, to) = if restores {
            (&*saved, home)
        } else {
            (home, &*saved)
        };
        self.history
            .push(format!("{} copy {from} to {to}", self.step));
        self.fleet.sh(&format!("rm -rf {to}; cp -a {from} {to}"));
    }

    fn leave_or_return(&mut self) {
        let node = self.pick(&NODES);
        if self.away.is_empty() || self.away.len() == 1 && self.once_in(4) {
            self.relays[node].cut();
            self.away.insert(node.into());
        } else {
            std::mem::take(&mut self.away)
                .iter()
                .for_each(|node| self.connect(node));
        }
        self.history
            .push(format!("{} away: {:?}", self.step, self.away));
    }

    fn harm(&mut self) {
        let node = self.pick(&NODES);
        let mut replicas = self.fleet.replicas(node);
        replicas.retain(|replica| blocks(replica) > 0);
        replicas.sort_by_key(|replica| replica.metadata().unwrap().modified().unwrap());
        // The newest are the likeliest to matter.
        let age = self.chance.below(4) as usize;
        let Some(replica) = replicas.iter().rev().nth(age) else {
            return;
        };

        let harm = self.pick(&["all", "a tenth", "a mirror's file"]);
        let mirrored = children(&self.fleet.path(format!("mirror-{node}/repo/data")));
        match (harm, mirrored.last()) {
            ("a mirror's file", Some(file)) => remove(file),
            ("a tenth", _) => rot(replica, 0.1),
            _ => remove(replica),
        }
        self.history.push(format!(
            "{} {node} loses {harm} of {:?}",
            self.step,
            replica.file_name()
        ));
        self.count_the_cost();
    }
}
