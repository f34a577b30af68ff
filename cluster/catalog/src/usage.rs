//! How much of each archive's volumes is live, and the merges that follow from that.

use std::collections::{BTreeMap, HashMap, HashSet};

use common::Result;
use decide::Node;
use decide::holdings::{Holdings, Role};
use decide::merging::{Live, Outlook, Planner, Source, Terms, Usage, fingerprint, needs_measuring};
use proto::{Id, PeerId};

use crate::sql::{Tx, json, with};

/// With fewer volumes and only its first version, an archive has nothing to merge.
const FEWEST_VOLUMES: usize = 3;

/// What merging has to do in one archive.
pub struct Prospect {
    pub archive: String,
    pub outlook: Outlook,
    /// The archive's fingerprint, if a version has yet to be measured or checked against a merge.
    pub unmeasured: Option<Id>,
}

impl Tx<'_> {
    pub fn usage(&mut self, archive: &str) -> Result<Option<Usage>> {
        self.record(
            "SELECT record FROM usages WHERE archive = ?1",
            with![archive],
        )
    }

    /// Brings the usage of an archive up to date. What a version with no footprint uses counts as live.
    pub fn measure(&mut self, archive: &str) -> Result<()> {
        let holdings = self.holdings(archive)?;
        let is_current = self
            .usage(archive)?
            .is_some_and(|usage| usage.is_current(&holdings));
        if is_current || !needs_measuring(&holdings) {
            return Ok(());
        }

        let mut sources = BTreeMap::new();
        for entry in holdings.in_role(Role::Serving) {
            let source = Source::new(entry.volume.clone(), self.map(&entry.volume)?);
            sources.insert(entry.volume.origin(), source);
        }

        let mut is_complete = true;
        for version in holdings.protected() {
            let origin_of = |name: Id| Some(holdings.holder(version, name)?.volume.origin());
            let Some(footprint) = self.footprint(version)? else {
                is_complete = false;
                let unknown = HashSet::<Id>::from_iter(
                    version.volumes.iter().filter_map(|&name| origin_of(name)),
                );
                sources.retain(|origin, _| !unknown.contains(origin));
                continue;
            };

            for (&name, used) in &footprint.0 {
                if let Some(source) = origin_of(name).and_then(|origin| sources.get_mut(&origin)) {
                    source.supply(name, used);
                    if name == version.head() {
                        source.supply_outline(version.id);
                    }
                }
            }
        }

        let volumes = sources
            .into_iter()
            .map(|(origin, source)| (origin, Live::of(source)));
        let usage = Usage {
            fingerprint: fingerprint(&holdings),
            is_complete,
            volumes: volumes.collect(),
        };
        let upsert =
            "INSERT INTO usages VALUES (?1, ?2) ON CONFLICT (archive) DO UPDATE SET record = ?2";
        self.run(upsert, with![archive, json(&usage)])
    }

    /// Of one archive, by its last measurement.
    pub fn prospect(&mut self, archive: &str, nodes: &[Node], terms: Terms) -> Result<Prospect> {
        self.prospect_among(archive, &by_id(nodes), terms)
    }

    /// Of those archives among `all` that may have anything to merge.
    pub fn prospects(
        &mut self,
        all: &Holdings,
        nodes: &[Node],
        terms: Terms,
    ) -> Result<Vec<Prospect>> {
        let mut volumes: BTreeMap<&str, usize> = BTreeMap::new();
        for entry in all.volumes.values() {
            *volumes.entry(&entry.volume.archive).or_default() += entry.volume.names().count();
        }
        for version in all.kept().into_iter().filter(|version| version.number > 1) {
            volumes.insert(&version.archive, FEWEST_VOLUMES);
        }
        volumes.retain(|_, count| *count >= FEWEST_VOLUMES);

        let nodes = by_id(nodes);
        volumes
            .into_keys()
            .map(|archive| self.prospect_among(archive, &nodes, terms))
            .collect()
    }

    fn prospect_among(
        &mut self,
        archive: &str,
        nodes: &HashMap<PeerId, &Node>,
        terms: Terms,
    ) -> Result<Prospect> {
        let holdings = self.holdings(archive)?;
        let usage = self.usage(archive)?;
        let kept = holdings.kept();

        let is_current = usage
            .as_ref()
            .is_some_and(|usage| usage.is_current(&holdings));
        let has_unchecked = kept
            .iter()
            .any(|version| !holdings.unchecked_for(version).is_empty());
        let is_unmeasured = has_unchecked || !is_current && needs_measuring(&holdings);

        let planner = Planner {
            holdings: &holdings,
            nodes,
            usage: usage.as_ref(),
            terms,
        };
        Ok(Prospect {
            archive: archive.to_owned(),
            outlook: planner.outlook(),
            unmeasured: is_unmeasured.then(|| fingerprint(&holdings)),
        })
    }
}

fn by_id(nodes: &[Node]) -> HashMap<PeerId, &Node> {
    nodes.iter().map(|node| (node.id, node)).collect()
}
