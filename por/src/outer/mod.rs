//! The adversarial outer code of BJO 4.2: one Reed-Solomon code over a whole volume, whose
//! stripes a node cannot tell.

mod batch;
mod checksum;
mod code;
mod layout;
mod salvage;

pub use checksum::Checksum;
pub use code::OuterCode;
pub use salvage::Salvage;
pub(crate) use salvage::Trust;
