//! Makes the parts of one process, and joins them.

use std::sync::Arc;

use catalog::{Batcher, Catalog, IfAbsent, Location, Membership};
use common::{Result, Shutdown};
use decide::ladder::Rung;
use tokio::runtime::Handle;

use crate::audit::Challenger;
use crate::fleet::{Fleet, Passes};
use crate::gate::Gatekeeper;
use crate::home::{Config, Home, RescueFolder};
use crate::keys::Keys;
use crate::survey::Surveyor;
use crate::transfer::Transfers;
use crate::workshop::Workshop;

/// Who this process is to the nodes.
pub(crate) struct Credentials {
    pub(crate) keys: Keys,
    /// A guest shows these in place of being an owner.
    pub(crate) passes: Passes,
}

pub(crate) fn assemble(
    home: &Home,
    config: &Config,
    Credentials { keys, passes }: Credentials,
    runtime: &Handle,
    shutdown: &Arc<Shutdown>,
    if_absent: IfAbsent,
) -> Result<Workshop> {
    let identity = keys.identity();
    let location = match &config.catalog {
        Some(url) => postgres(url, config),
        None => Location::File(home.catalog_path()),
    };
    let catalog = Catalog::open(
        location,
        if_absent,
        identity.id(),
        runtime,
        shutdown.clone(),
    )?;

    let transfers = Transfers {
        catalog: Arc::new(catalog),
        keys: Arc::new(keys),
        fleet: Arc::new(Fleet::new(
            &identity,
            config.deadline,
            passes,
            runtime.clone(),
        )),
        policy: config.policy(),
        spools: home.spools(config),
        rescue: RescueFolder::of(home),
        own_paths: home.own_paths(config),
        first_rung: Rung::FIRST,
    };
    let Transfers {
        catalog,
        keys,
        fleet,
        policy,
        rescue,
        ..
    } = transfers.clone();

    let surveyor = Surveyor {
        catalog: Batcher::new(catalog.clone(), runtime.clone()),
        keys,
        fleet: fleet.clone(),
        rescue: rescue.clone(),
        shutdown: shutdown.clone(),
    };
    let challenger = Challenger::new(&surveyor, policy);
    let membership = Arc::new(Membership::new(catalog.clone()));
    let gatekeeper = Gatekeeper {
        catalog,
        fleet,
        rescue,
        surveyor,
        challenger: challenger.clone(),
    };

    Ok(Workshop {
        transfers,
        challenger,
        gatekeeper,
        membership,
    })
}

pub(crate) fn postgres(url: &str, config: &Config) -> Location {
    Location::Postgres {
        url: url.to_owned(),
        lease: config.lease,
        crypto: Arc::new(wire::provider()),
    }
}
