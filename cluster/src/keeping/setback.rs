//! Why a replica is not mended: for good, or for now.

use common::Error;
use decide::Located;
use wire::Reason;

pub(crate) enum Setback {
    Hopeless(String),
    Passing(Error),
}

pub(crate) type Attempt<T> = Result<T, Setback>;

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        Setback::Passing(error)
    }
}

impl Setback {
    pub(crate) fn at(located: &Located, error: wire::Error) -> Setback {
        match error.reason() {
            None | Some(Reason::Unavailable | Reason::Busy) => {
                Error::node(&located.node.name, &error).into()
            }
            Some(_) => Setback::Hopeless(format!("the node {error}")),
        }
    }
}
