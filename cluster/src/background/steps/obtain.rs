//! Read, decode and extract: gets the bytes of the volume that an incident is about.

use std::sync::Arc;

use archive::spool::Spool;
use common::{Error, Result};
use decide::Volume;
use decide::ladder::{Climbed, Method, Rung};
use wire::Member;

use crate::keeping::{Sourced, Work, keeper};
use crate::ladder::Ladder;

/// A volume's bytes, in the spool.
pub(crate) struct Material {
    data: Arc<Spool>,
    sourced: Sourced,
    /// `None` once the data has the volume's hash.
    ladder: Option<Ladder<'static>>,
}

impl Material {
    /// Takes the volume from its source if it has one, and that still has it.
    pub(crate) fn begin(work: Work, volume: &Volume) -> Result<Material> {
        let data = Arc::new(work.transfers.spools.create()?);
        let sourced = keeper(&volume.way).take_from_source(work, volume, &data)?;
        if sourced.is_whole {
            return Ok(Material {
                data,
                sourced,
                ladder: None,
            });
        }

        let ladder = Ladder::new(&work.transfers.catalog, volume, None, data.clone())?;
        Ok(Material {
            data,
            sourced,
            ladder: Some(ladder),
        })
    }

    pub(crate) fn climb(&mut self, work: Work, rung: Rung) -> Result<Climbed> {
        let Some(ladder) = &mut self.ladder else {
            return Ok(Climbed::Whole(Method::Download));
        };

        let climbed = ladder.climb(work.transfers, work.job, rung);
        let climbed = climbed.map_err(|error| self.sourced.advise(error))?;
        if let Climbed::Whole(_) = climbed {
            self.ladder = None;
        }
        Ok(climbed)
    }

    /// Climbs the whole ladder at once.
    pub(crate) fn obtain(work: Work, volume: &Volume) -> Result<Material> {
        let mut material = Material::begin(work, volume)?;

        let mut next = Some(Rung::FIRST);
        while let Some(rung) = next {
            match material.climb(work, rung)? {
                Climbed::Whole(_) => return Ok(material),
                climbed => next = rung.after(climbed),
            }
        }
        Err(Error::bug("the ladder ended without a reason"))
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.ladder.is_none()
    }

    pub(crate) fn data(&self) -> &Spool {
        &self.data
    }

    /// The files that it is made of, if the nodes have those already.
    pub(crate) fn members(&self) -> &[Member] {
        &self.sourced.members
    }
}
