//! Asks a node whether the files of an adopted replica are there. Challenges would take long to
//! notice a small one that is not.

use std::sync::Arc;

use decide::Located;
use decide::evidence::Evidence;

use super::examine::SourceFolder;
use crate::keeping::mirrors::examine::names;
use crate::owner::Owner;

/// A node that lies here gains nothing: only challenges earn a certificate.
pub(crate) enum Inspection {
    Complete,
    /// Files are amiss, through no fault of the node.
    OutOfStep(String),
    Lost(String),
}

/// `None` if the replica is no mirror, or the node gave no list.
pub(crate) async fn inspect(
    owner: &Arc<Owner>,
    located: &Located,
    evidence: &Evidence,
) -> Option<Inspection> {
    let (adoption, in_step) = (located.volume.way.adoption().cloned()?, evidence.in_step);
    let amiss = owner.fleet.remote(&located.node).inspect(located.replica.id).await.ok()?;
    let sort = move |_: &Arc<Owner>| {
        let (changed, lacking): (Vec<_>, Vec<_>) = amiss
            .iter()
            .map(|amiss| &amiss.member)
            .partition(|member| SourceFolder(&adoption.source).has_dropped(member));
        Ok(match (lacking.is_empty(), changed.is_empty()) {
            (false, _) if in_step => {
                Inspection::Lost(format!("lost on the node: {}", names(lacking)))
            }
            (_, false) => Inspection::OutOfStep(format!(
                "changed at the source: {}; `holdfast adopt` retires them once all mirrors are up \
                 to date",
                names(changed)
            )),
            (false, _) => Inspection::OutOfStep(format!(
                "the mirror has not caught up: it lacks {}",
                names(lacking)
            )),
            (true, true) => Inspection::Complete,
        })
    };
    owner.apart(sort).await.ok()
}
