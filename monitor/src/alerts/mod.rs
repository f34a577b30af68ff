//! One alert when trouble starts, and one when it clears.

mod book;
mod sink;
mod troubles;

pub use book::{Alert, Book, Status};
pub use sink::{Courier, Sink};
pub use troubles::{TroubleKind, Troubles, troubles};
