//! The three ways in which a volume is kept: how each is placed, read, mended and replaced.
//!
//! `copies`, `shares` and `mirrors` each implement [`Keeper`]. What the decisions need to know of
//! them is in the modules of the same names in `decide::keeping`. Nothing else asks which way it is.

mod copies;
mod interface;
mod mirrors;
mod patch;
mod pooling;
mod reread;
mod setback;
mod shares;

use decide::keeping::{Copies, Way};
pub use interface::DamagedFile;
pub(crate) use interface::{
    Absent, Audited, Climber, FileCheck, Keeper, Mending, Reader, Sourced, Work,
};
pub(crate) use mirrors::keep_displaced;
pub(crate) use reread::{Comparison, refill, reread_and_locate};
pub(crate) use setback::{Attempt, Setback};

pub(crate) fn keeper(way: &Way) -> &dyn Keeper {
    match way {
        Way::Copies => &Copies,
        Way::Shares(spreading) => spreading,
        Way::Mirrors(adoption) => adoption,
    }
}
