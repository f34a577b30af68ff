//! Which versions may be removed. A rule names those that are to go, and the safeguards then spare
//! any that must stay. A new retention rule goes into `rules`.

mod calendar;
mod rules;
mod safeguards;
mod span;

pub use calendar::{Calendar, Keep, Reasons};
pub use rules::{Removal, named, superseding};
pub use safeguards::{Indexes, Objection, Paths, Quorum, Restores, Sifting, Spared, cover};
pub use span::Span;
