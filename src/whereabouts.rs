//! Where the user says that a node is: its ticket, or the place of a store with no node.

use cluster::{Error, Result};
use node::IfEmpty;
use wire::{Address, Place, Ticket};

use crate::context::Context;

pub enum Whereabouts {
    Node(Ticket),
    Store(Address),
}

/// `None` if the text is not meant as a place. It is not left to the parser of the flags, whose errors
/// would quote a password.
pub fn place_in(text: &str) -> Result<Option<Address>> {
    let text = text.trim();
    if !Place::is_meant(text) {
        return Ok(None);
    }

    let address = Address::of_a_place(text)
        .map_err(|why| Error::usage(why).hint("see `holdfast node add --help`"))?;
    Ok(Some(address))
}

impl Whereabouts {
    pub fn parse(text: &str) -> Result<Whereabouts> {
        if let Some(address) = place_in(text)? {
            return Ok(Whereabouts::Store(address));
        }

        let hint = "a store with no node is an absolute path, s3://BUCKET/PREFIX, sftp://USER@HOST/PATH or rclone:REMOTE:PATH";
        let ticket = text
            .parse()
            .map_err(|why: String| Error::usage(why).hint(hint))?;
        Ok(Whereabouts::Node(ticket))
    }

    /// A store is asked for its id.
    pub fn ticket(self, if_empty: IfEmpty, context: &Context) -> Result<Ticket> {
        let address = match self {
            Whereabouts::Node(ticket) => return Ok(ticket),
            Whereabouts::Store(address) => address,
        };

        let place = address.as_str().parse().map_err(Error::usage)?;
        let node = node::identify(&place, if_empty, context.runtime()).map_err(|error| {
            Error::refused(format!("{address} {}", error.message)).hint(error.hint)
        })?;
        Ok(Ticket { node, address })
    }
}
