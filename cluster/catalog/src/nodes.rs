//! The fleet.

use std::time::Duration;

use common::{Error, Result, likely};
use decide::Node;
use decide::gate::NodePermit;
use proto::PeerId;
use snapshot::{EventKind, Level, Time};

use crate::history::Entry;
use crate::sql::{Tx, json, with};

impl Tx<'_> {
    pub fn nodes(&mut self) -> Result<Vec<Node>> {
        let mut nodes: Vec<Node> = self.records("SELECT record FROM nodes", &[])?;
        // Databases differ in how they order text.
        nodes.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(nodes)
    }

    pub fn node(&mut self, id: PeerId) -> Result<Option<Node>> {
        if let Some(node) = self.memo.nodes.get(&id) {
            return Ok(Some(node.clone()));
        }
        self.record("SELECT record FROM nodes WHERE id = ?1", with![id])
    }

    pub fn find_node(&mut self, name: &str) -> Result<Option<Node>> {
        self.record("SELECT record FROM nodes WHERE name = ?1", with![name])
    }

    /// The node that a user named.
    pub fn node_named(&mut self, name: &str) -> Result<Node> {
        if let Some(node) = self.find_node(name)? {
            return Ok(node);
        }

        let absent = Error::refused(format!("there is no node {name:?}"));
        let nodes = self.nodes()?;
        Err(match likely(name, nodes.iter().map(|node| &*node.name)) {
            Some(guess) => absent.hint(format!("did you mean {guess:?}?")),
            None => absent.hint("`holdfast node ls` lists them"),
        })
    }

    pub fn save_node(&mut self, node: &Node) -> Result<()> {
        let upsert = "INSERT INTO nodes VALUES (?1, ?2, ?3)
            ON CONFLICT (id) DO UPDATE SET name = ?2, record = ?3";
        self.run_keeping_memo(upsert, with![node.id, &node.name, json(node)])?;

        self.memo.nodes.insert(node.id, node.clone());
        Ok(())
    }

    /// Changes a node, if it is still there.
    pub fn update_node(&mut self, id: PeerId, change: impl FnOnce(&mut Node)) -> Result<()> {
        let Some(mut node) = self.node(id)? else {
            return Ok(());
        };
        change(&mut node);
        self.save_node(&node)
    }

    /// Notes that a node has answered, and how soon if that was measured.
    pub fn record_reached(&mut self, id: PeerId, latency: Option<Duration>) -> Result<()> {
        let Some(mut node) = self.node(id)? else {
            return Ok(());
        };
        if !node.reachable() {
            let message = format!("node {:?} answers again", node.name);
            self.log(Entry::new(Level::Info, EventKind::Reachable, message).node(&node.name))?;
            self.touch()?;
        }

        node.contact.trouble = None;
        node.contact.last = Some(Time::now());
        if let Some(latency) = latency {
            node.contact.latency_ms = Some(latency.as_secs_f64() * 1000.0);
        }
        self.save_node(&node)
    }

    pub fn record_unreachable(&mut self, id: PeerId, error: &proto::Error) -> Result<()> {
        let Some(mut node) = self.node(id)? else {
            return Ok(());
        };
        if node.reachable() {
            let message = format!("node {:?} {error}", node.name);
            self.log(Entry::new(Level::Warning, EventKind::Unreachable, message).node(&node.name))?;
            self.touch()?;
        }

        node.contact.trouble = Some(format!("{error}; {}", error.hint()));
        self.save_node(&node)
    }

    /// The names of the nodes that have not been listed since `recover` or `node add`.
    pub fn unlisted_nodes(&mut self) -> Result<Vec<String>> {
        let unlisted = self.nodes()?.into_iter().filter(|node| node.unsurveyed);
        Ok(unlisted.map(|node| node.name).collect())
    }

    /// Forgets a node. Its replicas are parked, and count again once some node lists them.
    pub fn remove_node(&mut self, permit: NodePermit) -> Result<()> {
        let id = permit.node();
        self.run("UPDATE replicas SET node = '' WHERE node = ?1", with![id])?;
        self.run("DELETE FROM claims WHERE subject = ?1", with![id])?;
        self.run("DELETE FROM nodes WHERE id = ?1", with![id])?;
        self.touch()
    }
}
