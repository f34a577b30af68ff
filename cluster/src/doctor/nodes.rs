//! The checks of each node and each store.

use decide::Node;
use futures_util::stream::{self, StreamExt};
use snapshot::Time;
use wire::text::printable;
use wire::{BucketSettings, Checkup, ExportCheckup, Right, WithheldRight};

use super::finding::{Finding, Severity};
use super::machine::{compare_clock, udp};
use crate::fleet::{Fleet, NodeResult, Remote};
use crate::survey::NODES_AT_ONCE;

const OUR_VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) fn examine(fleet: &Fleet, nodes: &[Node]) -> Vec<Finding> {
    if nodes.is_empty() {
        return vec![Finding::warning(
            "node",
            "there are no nodes or stores yet",
            "add one with `holdfast node add`",
        )];
    }

    let examine_one = async |node: &Node| {
        let findings = ask(&fleet.remote(node), node)
            .await
            .unwrap_or_else(|error| vec![silent(node, &error)]);
        Vec::from_iter(findings.into_iter().map(|finding| finding.on(&node.name)))
    };
    fleet.wait(
        stream::iter(nodes)
            .map(examine_one)
            .buffered(NODES_AT_ONCE)
            .concat(),
    )
}

fn silent(node: &Node, error: &wire::Error) -> Finding {
    let until = node
        .setup
        .away
        .zip(node.contact.last)
        .map(|(away, last)| last.plus(away));
    match until.filter(|&until| until > Time::now()) {
        Some(until) => Finding::warning(
            "node",
            format!("it is away, as it may be until {until}"),
            "run this again when it is back",
        ),
        None => Finding::problem("node", format!("it {error}"), error.hint()),
    }
}

async fn ask(remote: &Remote, node: &Node) -> NodeResult<Vec<Finding>> {
    let welcome = remote.hello().await?;
    let Some(checkup) = remote.checkup().await? else {
        let message = "it answers, but its version is too old to try its clock and its store";
        return Ok(vec![Finding::warning(
            "version",
            message,
            "upgrade holdfast there",
        )]);
    };
    let clock_ahead = checkup.clock.saturating_sub(Time::now().0);

    let mut findings = vec![greeting(node, &checkup, welcome.free_bytes)];
    findings.extend(compare_clock("its clock", clock_ahead));
    findings.extend(
        checkup
            .udp_buffer
            .map(|bytes| udp(Some(&node.name), bytes))
            .filter(|finding| finding.level > Severity::Ok),
    );

    findings.push(match &checkup.withheld {
        Some(withheld) => lacks("its store", withheld),
        None if welcome.append_only => {
            Finding::ok("rights", "it can write, read and list, and is append-only")
        }
        None => Finding::ok("rights", "it can write, read, list and delete"),
    });
    if let Some(settings) = checkup.bucket {
        findings.extend([versioning(settings), lock(settings)]);
        findings.extend(settings.clock_ahead.and_then(|ahead| {
            compare_clock("its bucket's clock", ahead.saturating_add(clock_ahead))
        }));
    }
    findings.extend(checkup.exports.iter().map(export));
    Ok(findings)
}

fn greeting(node: &Node, checkup: &Checkup, free_bytes: Option<u64>) -> Finding {
    let mut message = "it answers".to_owned();
    if !node.address.is_a_place() {
        message += &format!(", runs version {}", printable(&checkup.version));
    }
    if let Some(bytes) = free_bytes {
        message += &format!(", and has {} free", bytesize::ByteSize(bytes));
    }

    if checkup.version == OUR_VERSION {
        Finding::ok("node", message)
    } else {
        Finding::warning(
            "version",
            format!("{message}; this is {OUR_VERSION}"),
            "upgrade the older of the two",
        )
    }
}

fn lacks(place: &str, WithheldRight { right, denial }: &WithheldRight) -> Finding {
    let message = format!("it cannot {} in {place}: it {denial}", right.verb());
    let hint = match right {
        Right::Delete => "give its account that right, or `rm` and merges will free nothing",
        _ if denial.is_forbidden() => wire::Error::Denied(denial.clone()).hint(),
        Right::Write => {
            "give its account that right, and check that the disk has room and is not read-only"
        }
        Right::Read | Right::List => {
            "give its account that right, and check that the place is there"
        }
    };
    Finding::problem("rights", message, hint)
}

fn export(export: &ExportCheckup) -> Finding {
    let place = format!("the export {:?}", export.name);
    match &export.withheld {
        Some(withheld) => lacks(&place, withheld),
        None if export.writable => Finding::ok(
            "rights",
            format!("nothing keeps it from reading and writing {place}"),
        ),
        None => Finding::ok("rights", format!("nothing keeps it from reading {place}")),
    }
}

fn versioning(settings: BucketSettings) -> Finding {
    match settings.has_versions {
        Some(true) => Finding::warning(
            "versioning",
            "its bucket has versioning on, so what is deleted stays billed",
            "have a lifecycle rule expire old versions, unless one does",
        ),
        Some(false) => Finding::ok(
            "versioning",
            "its bucket has versioning off, so deleting frees space",
        ),
        None => Finding::ok(
            "versioning",
            "its bucket does not say whether it has versioning, and a write showed none",
        ),
    }
}

fn lock(settings: BucketSettings) -> Finding {
    match settings.has_object_lock {
        Some(true) => Finding::ok(
            "lock",
            "its bucket has Object Lock on, so what it retains outlives a stolen key",
        ),
        Some(false) => Finding::ok(
            "lock",
            "its bucket has Object Lock off, so whoever has its keys can delete the replicas",
        ),
        None => Finding::warning(
            "lock",
            "its bucket does not say whether it has Object Lock",
            "look in the provider's console, or give the account s3:GetBucketObjectLockConfiguration",
        ),
    }
}
