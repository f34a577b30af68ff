//! What puts and repairs leave behind when they fail or die.

use std::collections::BTreeSet;

use catalog::Abandoned;
use common::Result;
use decide::gate::candidates;
use decide::holdings::Authority;
use wire::Id;

use super::free::Scope;
use super::passage::{Gate, Gatekeeper};

impl Gate<'_> {
    /// Takes back versions, volumes or replicas that this process has only just made.
    pub(crate) fn withdraw(&self, made: &[Id], scope: Scope) -> Result<()> {
        let catalog = &self.parts.catalog;
        catalog.write(|tx| {
            made.iter()
                .try_for_each(|&id| tx.mark(id, Authority::Forced))
        })?;
        self.free(scope)?;
        self.discard_partials()
    }

    /// Drops the volumes of processes that died, and gives their archives. Their nodes are asked
    /// first, because a put may have got as far as storing its whole version, which is then kept.
    pub(crate) fn drop_abandoned(&self) -> Result<BTreeSet<String>> {
        self.discard_partials()?;

        let catalog = &self.parts.catalog;
        let before = catalog.read(|tx| tx.abandoned())?;
        if before.is_empty() {
            return Ok(BTreeSet::new());
        }

        self.exchange(|node| before.iter().any(|upload| upload.node == node.id))?;
        if before.iter().any(|upload| self.is_absent(upload.node)) {
            return Ok(BTreeSet::new());
        }

        catalog.write(|tx| {
            let mut archives = BTreeSet::new();
            for Abandoned { volume, .. } in tx
                .abandoned()?
                .into_iter()
                .filter(|one| before.contains(one))
            {
                tx.mark(volume, Authority::Outright)?;
                archives.extend(tx.volume(volume)?.map(|volume| volume.archive));
            }
            Ok(archives)
        })
    }

    /// The same, and frees them.
    pub(crate) fn free_abandoned(&self) -> Result<()> {
        for archive in self.drop_abandoned()? {
            self.free(Scope::archive(&archive))?;
        }
        Ok(())
    }

    /// Has the nodes drop what they kept of uploads that nobody will resume. A node that is not
    /// told now is told later, or drops it by itself in the end.
    pub(crate) fn discard_partials(&self) -> Result<()> {
        let Gatekeeper { catalog, fleet, .. } = self.parts;
        let mut silent = BTreeSet::new();

        for partial in catalog.read(|tx| tx.stale_partials())? {
            if let Some(node) = catalog.read(|tx| tx.node(partial.node))? {
                let is_away = self.is_absent(node.id) || silent.contains(&node.id);
                if is_away
                    || fleet
                        .wait(fleet.remote(&node).discard(partial.replica))
                        .is_err()
                {
                    silent.insert(node.id);
                    continue;
                }
            }
            catalog.write(|tx| tx.forget_partial(partial.replica))?;
        }
        Ok(())
    }

    /// Frees whatever is waiting to be, in all archives. Gives why more is not.
    pub(crate) fn sweep(&self) -> Result<BTreeSet<String>> {
        self.drop_abandoned()?;

        let holdings = self.parts.catalog.read(|tx| tx.all_holdings())?;
        let rescued = self.parts.rescue.list();
        let waiting = candidates(&holdings, &rescued)
            .into_iter()
            .map(|one| &one.volume.volume.archive);
        let removed = holdings
            .versions
            .iter()
            .filter(|entry| entry.mark.is_some());
        let archives = BTreeSet::from_iter(waiting.chain(removed.map(|one| &one.version.archive)));

        let mut pending = BTreeSet::new();
        for archive in archives {
            pending.extend(self.free(Scope::archive(archive))?.pending);
        }
        Ok(pending)
    }
}
