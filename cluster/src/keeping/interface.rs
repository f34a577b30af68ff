//! What the rest of the program asks of a way of keeping.

use archive::index::{Index, Members};
use archive::spool::{Spool, Spools};
use archive::storing::{Input, Packing};
use common::{Awaited, Error, Job, Result, Version};
use decide::evidence::Evidence;
use decide::keeping::{Held, Keeping};
use decide::ladder::{Method, Rung};
use decide::{Located, Volume};
use futures_util::future::BoxFuture;
use por::{Medium, Salvage};
use serde::Serialize;
use wire::{Id, Member, Mirror, PeerId};

use super::setback::Attempt;
use crate::fleet::Remote;
use crate::retrieval::{IfDamaged, Search};
use crate::transfer::{Errand, NewVolume, Placer, Transfers, Wanted};

/// Each method is given a volume that is kept in this way. The defaults suit replicas that are the
/// owner's own, and have all of the volume.
pub(crate) trait Keeper: Keeping + Sync {
    // Place

    /// How large its volumes may be, given how large any may be.
    fn packing(&self, packing: Packing) -> Packing {
        packing
    }

    /// Sends a new volume to as many nodes as it wants and can get, and fills in its hash.
    fn place(&self, placer: &mut Placer, new: &mut NewVolume, input: &Input) -> Result<()> {
        let wanted = Wanted {
            share: None,
            count: new.volume.copies.into(),
        };
        placer.place(new, input, wanted)
    }

    /// Why a new volume is not stored, if no node has failed and still too few have taken it.
    fn shortage(&self) -> &'static str {
        "no node can take it"
    }

    // Read

    /// Begins to gather the volume from the replicas of `search`, into `salvage`.
    fn read<'a>(
        &self,
        transfers: &Transfers,
        search: Search,
        salvage: Salvage<'a>,
    ) -> Result<Box<dyn Climber + 'a>>;

    /// Whether parts of the volume can be read by themselves, and what to do if one is wrong.
    fn ranged_reading(
        &self,
        _transfers: &Transfers,
        _volume: &Volume,
    ) -> Result<Option<IfDamaged>> {
        Ok(Some(IfDamaged::TryAnother))
    }

    /// Completes `salvage` with the bytes that one replica should hold.
    fn read_like(
        &self,
        transfers: &Transfers,
        job: Job,
        located: &Located,
        salvage: &Salvage,
    ) -> Result<Method> {
        let search = Search::new(&transfers.catalog, &located.volume, |other| {
            other.replica.share == located.replica.share
        })?;
        match search.try_rescue_file(transfers, job, salvage)? {
            Some(method) => Ok(method),
            None => search.pool(transfers, job, salvage),
        }
    }

    /// Names the files that replicas have wrong, now that the `right` bytes are known.
    fn damaged_files(
        &self,
        _work: Work,
        _volume: &Volume,
        _members: &dyn Fn() -> Members,
        _right: &dyn Medium,
    ) -> Result<Vec<DamagedFile>> {
        Ok(Vec::new())
    }

    // Audit

    /// Looks at what challenges would be slow to notice, before any is sent.
    fn check_files<'a>(&'a self, _audited: Audited<'a>) -> BoxFuture<'a, FileCheck> {
        Box::pin(async { FileCheck::default() })
    }

    /// The empty files that a replica answers for, and that its node lacks. No block covers those.
    fn lacking_empty_files(&self, _work: Work, _located: &Located) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }

    /// Whether `repair` should audit a replica before it decides anything. It may find meanwhile
    /// that an excuse no longer holds.
    fn reconsider(&self, _work: Work, _volume: &Volume, _held: Held) -> Result<bool> {
        Ok(false)
    }

    /// Tells the user what a replica has wrong, if its first proof has failed.
    fn explain_failed_proof(&self, _work: Work, _located: &Located) -> Result<()> {
        Ok(())
    }

    // Mend

    /// Puts the damage in one replica right. Says what was done, if anything had to be.
    fn mend(&self, mending: &Mending) -> Attempt<Option<String>>;

    // Replace

    /// Fills `data` from somewhere nearer than the nodes, if there is such a place.
    fn take_from_source(&self, _work: Work, _volume: &Volume, _data: &Spool) -> Result<Sourced> {
        Ok(Sourced::default())
    }

    /// What a new replica with this `share` is to hold, unless that is the volume's own `data`.
    fn derive_replica(
        &self,
        _spools: &Spools,
        _job: Job,
        _share: Option<u8>,
        _data: &dyn Medium,
    ) -> Result<Option<Spool>> {
        Ok(None)
    }

    /// Gives a replica that has just been uploaded whatever else it needs of the volume's `data`.
    fn furnish(
        &self,
        _errand: &Errand,
        _replica: Id,
        _members: &[Member],
        _data: &dyn Medium,
    ) -> Result<()> {
        Ok(())
    }

    /// Where a node has the volume's `members` already, if it has.
    fn mirror_on(&self, _node: PeerId, _members: &[Member]) -> Option<Mirror> {
        None
    }
}

/// One volume on its way back, between two rungs of the ladder.
pub(crate) trait Climber: Send {
    /// Says how, once the volume's hash matches. It fails if the last rung leaves it lacking.
    fn climb(&mut self, transfers: &Transfers, job: Job, rung: Rung) -> Result<Option<Method>>;

    /// After it has failed: the nodes that may yet give what is lacking.
    fn awaited(&self) -> Vec<Awaited>;

    /// Makes ready to climb again from the first rung, with all that has come so far.
    fn revive(&mut self);
}

/// Gets other volumes back, however they are kept.
pub(crate) trait Reader {
    fn volume(&self, job: Job, volume: &Volume, data: &dyn Medium) -> Result<Method>;
    /// Its pieces name the origins of the volumes that serve for them.
    fn index(&self, job: Job, version: &Version) -> Result<Index>;
}

/// What a keeper works with.
#[derive(Clone, Copy)]
pub(crate) struct Work<'a> {
    pub(crate) transfers: &'a Transfers,
    pub(crate) job: Job<'a>,
    pub(crate) reader: &'a dyn Reader,
}

#[derive(Clone, Debug, Serialize)]
pub struct DamagedFile {
    pub node: String,
    pub path: String,
}

/// A replica that is about to be challenged.
#[derive(Clone, Copy)]
pub(crate) struct Audited<'a> {
    pub(crate) remote: &'a Remote,
    pub(crate) keyed: &'a por::Replica,
    pub(crate) located: &'a Located,
    pub(crate) evidence: &'a Evidence,
}

/// What is amiss with a replica's files. Only challenges earn a certificate.
#[derive(Default)]
pub(crate) struct FileCheck {
    /// What the node has lost.
    pub(crate) loss: Option<String>,
    /// Those of its files that are gone, or have another length.
    pub(crate) lost_paths: Vec<Vec<u8>>,
    /// Why no round can be run just now, through no fault of the node.
    pub(crate) out_of_step: Option<String>,
    /// Why a wrong answer is not to count against the node.
    pub(crate) excuse: Option<&'static str>,
    /// How far a proof of every block has come.
    pub(crate) proven_blocks: Option<u64>,
    /// What the node did in place of going on with that proof.
    pub(crate) unanswered: Option<wire::Error>,
}

/// One replica that is to be put right.
pub(crate) struct Mending<'a> {
    pub(crate) work: Work<'a>,
    pub(crate) located: &'a Located,
    pub(crate) absent: Absent,
    /// Is told how the right bytes were got.
    pub(crate) retrieved: &'a dyn Fn(Method),
}

/// What to do about the absent files of a mirror that has moved on, with no source to ask.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Absent {
    /// They may have been pruned.
    Leave,
    PutBack,
}

#[derive(Default)]
pub(crate) struct Sourced {
    /// The data has the volume's hash, so the nodes need not be read.
    pub(crate) is_whole: bool,
    /// The files that the volume is made of, if the nodes have those already.
    pub(crate) members: Vec<Member>,
    /// The next step for the user, should the nodes not yield the volume either.
    pub(crate) advice: Option<String>,
}

impl Sourced {
    pub(crate) fn advise(&self, error: Error) -> Error {
        match &self.advice {
            Some(advice) => error.hint(advice),
            None => error,
        }
    }
}
