//! What it takes to move a volume between this machine and the nodes.

use std::sync::Arc;

use archive::OwnPaths;
use archive::spool::Spools;
use catalog::Catalog;
use common::Result;
use decide::Located;
use decide::policy::Policy;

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
}

impl Transfers {
    /// The scheme of a replica, under its keys.
    pub(crate) fn keyed(&self, located: &Located) -> Result<por::Replica> {
        let secret = self.catalog.read(|tx| tx.secret(located))?;
        Ok(self.keys.of(located, secret))
    }

    /// The same, with its temporary files in another folder.
    pub(crate) fn spooling_in(&self, spools: Spools) -> Transfers {
        Transfers {
            spools,
            ..self.clone()
        }
    }
}
