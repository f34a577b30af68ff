//! The catalog: archives, replicas, evidence, incidents and events. Commands, the console and
//! the auditor meet here and nowhere else. Every call blocks, unless it is `async`.

mod archives;
mod batching;
mod history;
mod holdings;
mod inventory;
mod ledger;
mod marks;
mod membership;
mod nodes;
mod postgres;
mod presence;
mod replicas;
mod schema;
mod sql;
mod sqlite;
mod thinning;
mod tls;
mod transactions;
mod workers;

pub(crate) use archives::Listed;
pub(crate) use batching::Batcher;
pub(crate) use history::{Entry, RoundRecord, Run};
pub(crate) use membership::Membership;
pub(crate) use presence::Lock;
pub(crate) use replicas::{Answers, Whereabouts};
pub(crate) use sql::Tx;
pub(crate) use transactions::{Catalog, IfAbsent, Location};
pub(crate) use workers::Worker;
