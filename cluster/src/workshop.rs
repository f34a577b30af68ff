//! What it takes to make new replicas: a put, an adoption and a background job each use all of it.

use std::sync::Arc;

use catalog::Membership;
use decide::inventory::Inventory;
use decide::plan::Need;

use crate::audit::Challenger;
use crate::gate::Gatekeeper;
use crate::transfer::Transfers;

#[derive(Clone)]
pub(crate) struct Workshop {
    pub(crate) transfers: Transfers,
    pub(crate) challenger: Challenger,
    pub(crate) gatekeeper: Gatekeeper,
    pub(crate) membership: Arc<Membership>,
}

impl Workshop {
    /// All that the volumes of `inventory` need, worst first.
    pub(crate) fn needs(&self, inventory: &Inventory) -> Vec<Need> {
        inventory.needs(&self.transfers.policy, &self.transfers.rescue.list())
    }
}
