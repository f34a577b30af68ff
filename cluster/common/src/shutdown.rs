//! Tells all work in a process that it has to end.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Error, Result};
use crate::fault::CatalogFault;

#[derive(Default)]
pub struct Shutdown {
    is_requested: AtomicBool,
    is_fenced: AtomicBool,
}

impl Shutdown {
    pub fn request(&self) {
        self.is_requested.store(true, Relaxed);
    }

    /// Notes that this process's lease on the catalog has run out, which is for good.
    pub fn fence(&self) -> Error {
        self.is_fenced.store(true, Relaxed);
        lease_lost()
    }

    pub fn is_fenced(&self) -> bool {
        self.is_fenced.load(Relaxed)
    }

    pub fn is_under_way(&self) -> bool {
        self.is_requested.load(Relaxed) || self.is_fenced()
    }

    /// Fails if the work has to end.
    pub fn check(&self) -> Result<()> {
        if self.is_requested.load(Relaxed) {
            return Err(Error::interrupted());
        }
        if self.is_fenced() {
            return Err(lease_lost());
        }
        Ok(())
    }
}

fn lease_lost() -> Error {
    let message = "this process was out of touch with the catalog for longer than its lease, and \
                   others may have taken over its work";
    Error::new(CatalogFault::Fenced, message)
        .hint("run it again; if this recurs, raise `lease` in holdfast.toml")
}
