//! Finds the archive and the version that the user means, and says when the view is partial.

use catalog::{Catalog, Listed};
use common::{Error, FleetFault, Job, Observer, Result, Version};

use crate::survey::Surveyor;

/// Which versions to show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum View {
    Kept,
    /// Also the removed ones whose volumes still exist.
    WithRemoved,
}

#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub(super) archive: &'a str,
    /// The newest, if none.
    pub(super) number: Option<u32>,
    /// The only node that may be asked for news.
    pub(super) only: Option<&'a str>,
}

pub(super) fn no_such_version(name: &str, number: u32) -> Error {
    Error::refused(format!("{name:?} has no version {number}"))
        .hint(format!("`holdfast ls {name} --removed` lists its versions"))
}

/// Fails, with a guess at what was meant, unless there is such an archive.
pub(crate) fn require_archive(catalog: &Catalog, name: &str, view: View) -> Result<()> {
    let listed = match view {
        View::Kept => Listed::Kept,
        View::WithRemoved => Listed::KeptOrRemoved,
    };
    let found = catalog.read(|tx| Ok(tx.require_archive(name, listed)))?;
    found.map_err(|absent| if_partial(catalog, absent))
}

/// Learns what other homes have stored and removed, from the nodes that answer at once, or `only`
/// from one of them.
pub(crate) fn catch_up(
    catalog: &Catalog,
    surveyor: &Surveyor,
    job: Job,
    only: Option<&str>,
) -> Result<()> {
    let nodes = catalog.read(|tx| match only {
        Some(name) => Ok(vec![tx.node_named(name)?]),
        None => tx.nodes(),
    })?;

    for name in surveyor.glance(&nodes) {
        job.observer.warn(&format!(
            "what node {name:?} holds could not be compared with the catalog, so a newer version \
             may exist"
        ));
    }
    job.shutdown.check()
}

/// The nodes are asked for news first.
pub(super) fn find_version(
    catalog: &Catalog,
    surveyor: &Surveyor,
    job: Job,
    Wanted {
        archive,
        number,
        only,
    }: Wanted,
) -> Result<Version> {
    let Some(number) = number else {
        catch_up(catalog, surveyor, job, only)?;
        return newest_version(catalog, archive, job.observer);
    };

    // A version that turns up late may change the numbers that the user has seen.
    let as_seen = numbered(catalog, archive, number)?;
    catch_up(catalog, surveyor, job, only)?;
    require_archive(catalog, archive, View::WithRemoved)?;
    let Some(version) = as_seen.or(numbered(catalog, archive, number)?) else {
        return Err(if_partial(catalog, no_such_version(archive, number)));
    };

    if catalog.read(|tx| tx.is_marked(version.id))? {
        match catalog.read(|tx| tx.held_until(version.id))? {
            Some(until) => job.observer.note(&format!(
                "{archive:?} version {number} was retired, and is kept until {until}"
            )),
            None => job.observer.warn(&format!(
                "{archive:?} version {number} was removed, and may be freed at any time"
            )),
        }
    }
    Ok(version)
}

fn numbered(catalog: &Catalog, archive: &str, number: u32) -> Result<Option<Version>> {
    let entries = catalog.read(|tx| tx.versions_ever(archive))?;
    Ok(entries
        .into_iter()
        .map(|entry| entry.version)
        .find(|one| one.number == number))
}

fn newest_version(catalog: &Catalog, archive: &str, observer: &dyn Observer) -> Result<Version> {
    require_archive(catalog, archive, View::Kept)?;
    let Some(newest) = catalog.read(|tx| tx.versions(archive))?.pop() else {
        let message = format!("only stray volumes of {archive:?} have been found");
        return Err(Error::new(FleetFault::OutOfSight, message)
            .hint("bring the missing nodes back, and run `holdfast audit`"));
    };

    let unlisted = catalog.read(|tx| tx.unlisted_nodes())?;
    if let Some(partial) = snapshot::partial_view(&unlisted) {
        observer.warn(&format!("a newer version may exist: {partial}"));
    }

    let unseen = catalog.read(|tx| tx.unseen_versions(archive))?;
    let latest = unseen.iter().map(|notice| notice.created).max();
    if let Some(created) = latest.filter(|&created| created > newest.created) {
        observer.warn(&format!(
            "a newer version was stored at {created}, and is on no node that has answered"
        ));
    }
    Ok(newest)
}

/// What is not in a partial view may still exist.
fn if_partial(catalog: &Catalog, absent: Error) -> Error {
    let unlisted = catalog.read(|tx| tx.unlisted_nodes()).unwrap_or_default();
    match snapshot::partial_view(&unlisted) {
        Some(partial) => Error::new(FleetFault::OutOfSight, format!("{absent}, but {partial}"))
            .hint("bring the missing nodes back, and run this again"),
        None => absent,
    }
}
