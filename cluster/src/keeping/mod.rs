//! The three ways in which a volume is kept: how each is placed, read, mended and replaced.
//!
//! `copies`, `shares` and `mirrors` each implement [`Keeper`]. What the decisions need to know of
//! them is in the modules of the same names in `decide::keeping`. Nothing else asks which way it is.

mod copies;
mod interface;
pub(crate) mod mirrors;
mod pooling;
pub(crate) mod setback;
mod shares;

use decide::keeping::{Copies, Way};
pub(crate) use interface::{Climber, Keeper};

pub(crate) fn keeper(way: &Way) -> &dyn Keeper {
    match way {
        Way::Copies => &Copies,
        Way::Shares(spreading) => spreading,
        Way::Mirrors(adoption) => adoption,
    }
}
