//! What the owner writes to nodes beside the data, sealed under keys that the nodes never see.

mod envelope;
pub(crate) mod file_list;
pub(crate) mod manifest;
pub(crate) mod record;
