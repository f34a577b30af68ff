//! What it takes to move a volume between this machine and the nodes.

use std::sync::Arc;

use archive::OwnPaths;
use archive::spool::Spools;
use catalog::Catalog;
use common::{Result, Stake};
use decide::ladder::Rung;
use decide::policy::Policy;
use decide::{Located, Node};

use crate::fleet::Fleet;
use crate::home::RescueFolder;
use crate::keys::Keys;

#[derive(Clone)]
pub(crate) struct Transfers {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) policy: Policy,
    pub(crate) spools: Spools,
    pub(crate) rescue: RescueFolder,
    pub(crate) own_paths: OwnPaths,
    /// Where the ladder begins. A later rung than the first is for rehearsing it.
    pub(crate) first_rung: Rung,
}

impl Transfers {
    /// The scheme of a replica, under its keys.
    pub(crate) fn keyed(&self, located: &Located) -> Result<por::Replica> {
        let secret = self.catalog.read(|tx| tx.secret(located))?;
        Ok(self.keys.of(located, secret))
    }

    /// What a repair loses if it gives up on a node. While no other answers, the trouble may be our own
    /// link's, and nothing could go on.
    pub(crate) fn stake_without(&self, node: &Node) -> Result<Stake> {
        let mut others = self.catalog.read(|tx| tx.nodes())?;
        others.retain(|other| other.id != node.id);
        Ok(if self.fleet.any_answers(&others) {
            Stake::ACopy
        } else {
            Stake::TheJob
        })
    }

    pub(crate) fn is_rehearsing(&self) -> bool {
        self.first_rung != Rung::FIRST
    }

    /// The same, with its temporary files in another folder.
    pub(crate) fn spooling_in(&self, spools: Spools) -> Transfers {
        Transfers {
            spools,
            ..self.clone()
        }
    }
}
