//! Where a node is, and who it must prove to be.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::identity::PeerId;
use crate::place::Place;
use crate::text;

/// `HOST:PORT`. A host name stays a name, so that it is resolved anew at every connection. For a
/// store with no node, it is the text of a [`Place`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address(String);

/// `ID@HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub node: PeerId,
    pub address: Address,
}

impl Address {
    pub fn of_a_place(text: &str) -> Result<Address, String> {
        text.parse::<Place>()?;
        Ok(Address(text.to_owned()))
    }

    pub fn is_a_place(&self) -> bool {
        Place::is_meant(&self.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Address {
        Address(address.to_string())
    }
}

fn is_host_name(host: &str) -> bool {
    let is_allowed = |c: u8| c.is_ascii_alphanumeric() || b".-_".contains(&c);
    host.bytes().all(is_allowed) && (1..=253).contains(&host.len())
}

fn is_address(word: &str) -> bool {
    let Some((host, port)) = word.rsplit_once(':') else {
        return false;
    };

    let has_port = port.parse::<u16>().is_ok_and(|port| port > 0);
    has_port && (is_host_name(host) || word.parse::<SocketAddr>().is_ok())
}

impl FromStr for Address {
    type Err = String;

    fn from_str(word: &str) -> Result<Address, String> {
        let word = text::trim(word);
        if !is_address(word) {
            let hint =
                "an address is HOST:PORT, such as nas.example.net:7440 or [2001:db8::7]:7440";
            return Err(hint.into());
        }

        Ok(Address(word.to_owned()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for Ticket {
    type Err = String;

    fn from_str(word: &str) -> Result<Ticket, String> {
        let word = text::trim(word);
        let word = word.strip_prefix("ticket:").unwrap_or(word);
        let Some((node, address)) = word.split_once('@') else {
            return Err("a ticket is ID@HOST:PORT, as `holdfast serve` prints it".into());
        };

        Ok(Ticket {
            node: node.parse()?,
            address: address.parse()?,
        })
    }
}

impl fmt::Display for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.node, self.address)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), ..Default::default() })]

        #[test]
        fn a_pasted_ticket_reads_back(key: [u8; 32], port in 1..=u16::MAX, host in "[a-z0-9.-]{1,30}|\\[::1\\]") {
            let address = format!("{host}:{port}").parse().unwrap();
            let ticket = Ticket { node: PeerId(key), address };

            let forms = [
                ticket.to_string(),
                format!(" \u{a0}{ticket}\r\n"),
                format!("ticket: {ticket}"),
                format!("\"{ticket}\""),
            ];
            for pasted in forms {
                prop_assert_eq!(&pasted.parse::<Ticket>().unwrap(), &ticket);
            }

            let mistyped = ticket.to_string().replacen("hf1", "hf1x", 1);
            prop_assert!(mistyped.parse::<Ticket>().is_err());
        }

        #[test]
        fn noise_is_no_ticket(noise in "(hf1)?\\PC{0,70}@?\\PC{0,20}") {
            prop_assert!(noise.parse::<Ticket>().is_err());
        }
    }
}
