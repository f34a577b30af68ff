//! How a put keeps its version: as it is told, else as the archive's last version is kept, else as the
//! config says.

use catalog::{Catalog, Tx};
use common::{Error, Result};
use decide::keeping::Way;
use decide::{Node, Volume};
use por::{Geometry, Scheme};
use wire::PeerId;

use super::new_version::candidates;
use crate::home::Config;
use crate::placing::Layout;

/// What the user has said. All of it may be left out.
#[derive(Clone, Debug, Default)]
pub struct Wishes {
    pub copies: Option<u8>,
    /// The nodes to choose from. By default each of them gets a copy.
    pub on: Vec<String>,
    pub scheme: Option<Scheme>,
    /// Under `bjo`: the number of the inner code.
    pub inner: Option<u8>,
    /// Parity blocks in a stripe, from 16 to 32.
    pub parity: Option<u8>,
    /// Makes each of the `copies` a share, of which so many restore a volume.
    pub needed: Option<u8>,
}

pub(super) struct Choice {
    pub(super) layout: Layout,
    /// Those to choose from.
    pub(super) nodes: Vec<Node>,
    /// The nodes that were named, now or earlier.
    pub(super) on: Vec<PeerId>,
}

/// How the last version is kept.
struct Precedent {
    volume: Volume,
    on: Vec<PeerId>,
}

pub fn with_inner(scheme: Scheme, inner: Option<u8>) -> Result<Scheme> {
    let Some(inner) = inner else {
        return Ok(scheme);
    };

    scheme.with_inner(inner).ok_or_else(|| {
        Error::usage(format!("{scheme} has no choice of inner code")).hint("--inner goes with bjo")
    })
}

fn precedent(tx: &mut Tx, archive: &str) -> Result<Option<Precedent>> {
    let Some(last) = tx.versions(archive)?.pop() else {
        return Ok(None);
    };
    let holdings = tx.holdings(archive)?;
    let head = holdings.holder(&last, last.head());
    Ok(head.map(|entry| Precedent {
        volume: entry.volume.clone(),
        on: last.on,
    }))
}

pub(super) fn choose(
    catalog: &Catalog,
    config: &Config,
    archive: &str,
    wishes: &Wishes,
) -> Result<Choice> {
    let precedent = catalog.read(|tx| precedent(tx, archive))?;
    let mut nodes = candidates(catalog, &wishes.on)?;
    let layout = layout(
        config,
        wishes,
        precedent.as_ref().map(|last| &last.volume),
        nodes.len(),
    )?;

    if !wishes.on.is_empty() {
        let on = nodes.iter().map(|node| node.id).collect();
        return Ok(Choice { layout, nodes, on });
    }

    // Once too few of the named nodes are left, any will do again.
    let mut on = precedent.map(|last| last.on).unwrap_or_default();
    on.retain(|&id| nodes.iter().any(|node| node.id == id && !node.draining));
    if on.len() >= layout.copies.into() {
        nodes.retain(|node| on.contains(&node.id));
    } else {
        on.clear();
    }
    Ok(Choice { layout, nodes, on })
}

/// With so many `nodes` to choose from. Whoever says how many copies there are to be has also said
/// whether they are shares.
fn layout(config: &Config, wishes: &Wishes, last: Option<&Volume>, nodes: usize) -> Result<Layout> {
    let are_named = !wishes.on.is_empty();
    let needed = match wishes.copies {
        Some(_) => wishes.needed,
        None => last.and_then(|last| last.way.shares_needed()),
    };
    let by_default = match last {
        Some(last) if !are_named || needed.is_some() => last.copies,
        _ if are_named => nodes.min(255) as u8,
        _ => config.copies,
    };

    let copies = wishes.copies.unwrap_or(by_default);
    if copies == 0 || are_named && usize::from(copies) > nodes {
        return Err(
            Error::usage(format!("{copies} copies cannot be placed on {nodes} nodes")).hint(
                "a node holds at most one copy or share; say how many with --copies or --spread",
            ),
        );
    }

    let parity = wishes.parity.or(last.map(|last| last.geometry.parity));
    let parity = parity.unwrap_or(Geometry::FULL_PARITY);
    let needs_too_many = needed.is_some_and(|needed| needed == 0 || needed > copies);
    if needs_too_many || !Geometry::PARITIES.contains(&parity) {
        return Err(
            Error::usage("no volume can be coded in that way").hint("see `holdfast put --help`")
        );
    }

    let scheme = wishes.scheme.or(last.map(|last| last.scheme));
    Ok(Layout {
        scheme: with_inner(scheme.unwrap_or(config.scheme), wishes.inner)?,
        parity,
        copies,
        way: needed.map_or(Way::Copies, Way::shares),
    })
}
