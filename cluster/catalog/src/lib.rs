//! The catalog: archives, replicas, evidence, incidents and events. Commands, the console and
//! the auditor meet here and nowhere else. Every call blocks, unless it is `async`.

mod archives;
mod batching;
mod drills;
mod history;
mod holdings;
mod holds;
mod inventory;
mod ledger;
mod marks;
mod membership;
mod memo;
mod merges;
mod nodes;
mod partials;
mod postgres;
mod presence;
mod replicas;
mod resumable;
mod schema;
mod sql;
mod sqlite;
mod thinning;

mod transactions;
mod usage;
mod workers;

pub use archives::{Abandoned, Listed};
pub use batching::Batcher;
pub use history::{Entry, IncidentRecord, RoundRecord, Run};
pub use membership::Membership;
pub use merges::Maker;
pub use partials::Partial;
pub use presence::Lock;
pub use replicas::{Answers, Whereabouts};
pub use resumable::{Claimant, Purpose, Resumable};
pub use sql::Tx;
pub use sqlite::network_file_system;
pub use transactions::{Catalog, IfAbsent, Location};
pub use usage::Prospect;
pub use workers::Worker;
