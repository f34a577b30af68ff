//! Files that an operator has exported, as the data of adopted replicas.

mod aside;
mod exported;
mod mirrored;

pub(super) use aside::{Aside, AsideName};
pub(crate) use exported::Exports;
pub(super) use exported::{Exported, blame_write};
pub(super) use mirrored::{Members, Mirrored};
