//! What can go wrong, sorted by who is to blame. Code branches on these, and never on a message.

use std::io;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    User(UserFault),
    /// One of the files that are being stored. It costs only itself.
    Source(SourceFault),
    Machine(MachineFault),
    Catalog(CatalogFault),
    Fleet(FleetFault),
    /// Another process, or another home with the same key, got in the way.
    Conflict,
    /// This process was told to stop.
    Interrupted,
    /// Our own mistake, such as a panic.
    Bug,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum UserFault {
    /// The arguments make no sense.
    Usage,
    /// They do, but what they ask cannot be done as things stand.
    Refused,
}

#[derive(Clone, Debug, PartialEq)]
pub enum SourceFault {
    Unreadable {
        path: PathBuf,
    },
    /// It changed while it was being read.
    Changed {
        path: PathBuf,
    },
    /// Two reads of a volume differed, and it is not known in which file.
    Torn,
    /// It has other bytes than before, under the same times.
    Rotted {
        path: PathBuf,
    },
    /// A device, a pipe or a socket.
    Special {
        path: PathBuf,
    },
    /// It is the spool, and has the user's files in it.
    SharedWithSpool {
        path: PathBuf,
    },
    /// It was a mount point, and its disk is away.
    Unmounted,
}

/// The machine that this process runs on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MachineFault {
    Io(io::ErrorKind),
    /// Bytes that had been checked changed in the spool or in memory.
    Spoiled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CatalogFault {
    /// Its server does not answer, or another process holds it.
    Unavailable,
    /// Its disk is full or failing, or its server refuses.
    Unusable,
    Damaged,
    /// This process's lease has run out, so it may never write again.
    Fenced,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FleetFault {
    /// One node, or the network to it.
    Node(proto::Error),
    /// What is needed is on no node that has answered.
    OutOfSight,
    /// What the nodes gave is beyond mending.
    Damage,
    /// The nodes did not take what was to be written. This is the last reason that one gave.
    NotStored(Option<proto::Error>),
    /// Going on might lose data, or too little is proven to say that it would not.
    InDoubt,
}

impl Fault {
    /// Whether waiting can help: the same work may succeed later, with nobody stepping in.
    pub fn may_pass(&self) -> bool {
        match self {
            Fault::Source(fault) => {
                matches!(fault, SourceFault::Changed { .. } | SourceFault::Torn)
            }
            Fault::Machine(fault) => *fault == MachineFault::Io(io::ErrorKind::TimedOut),
            Fault::Catalog(fault) => *fault == CatalogFault::Unavailable,
            Fault::Fleet(fault) => fault.may_pass(),
            Fault::Conflict => true,
            Fault::User(_) | Fault::Interrupted | Fault::Bug => false,
        }
    }
}

impl FleetFault {
    fn may_pass(&self) -> bool {
        match self {
            FleetFault::Node(error) | FleetFault::NotStored(Some(error)) => error.may_pass(),
            FleetFault::OutOfSight => true,
            FleetFault::Damage | FleetFault::NotStored(None) | FleetFault::InDoubt => false,
        }
    }
}

impl SourceFault {
    /// Whether it says which file it is about.
    pub fn names_a_path(&self) -> bool {
        !matches!(self, SourceFault::Torn | SourceFault::Unmounted)
    }
}

impl From<SourceFault> for Fault {
    fn from(fault: SourceFault) -> Fault {
        Fault::Source(fault)
    }
}

impl From<MachineFault> for Fault {
    fn from(fault: MachineFault) -> Fault {
        Fault::Machine(fault)
    }
}

impl From<CatalogFault> for Fault {
    fn from(fault: CatalogFault) -> Fault {
        Fault::Catalog(fault)
    }
}

impl From<FleetFault> for Fault {
    fn from(fault: FleetFault) -> Fault {
        Fault::Fleet(fault)
    }
}

#[cfg(test)]
mod tests {
    use proto::Reason;

    use super::*;

    #[test]
    fn waiting_helps_with_a_busy_node_and_not_with_a_full_or_a_foreign_one() {
        let denied = |reason: Reason| proto::Error::Denied(reason.into());
        let expectations = [
            (proto::Error::Late, true),
            (denied(Reason::Busy), true),
            (denied(Reason::Unavailable), true),
            (denied(Reason::Full), false),
            (denied(Reason::Missing), false),
            (proto::Error::NotAllowed, false),
        ];

        for (error, may_pass) in expectations {
            let while_reading = Fault::from(FleetFault::Node(error.clone()));
            let while_storing = Fault::from(FleetFault::NotStored(Some(error.clone())));
            assert_eq!(while_reading.may_pass(), may_pass, "{error}");
            assert_eq!(while_storing.may_pass(), may_pass, "{error}");
        }
    }
}
