//! The checks of this machine.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use catalog::{Catalog, network_file_system};
use common::Result;
use por::Medium;
use snapshot::{Snapshot, Time};

use super::finding::Finding;
use crate::home::{Config, Home};
use crate::transfer::Transfers;

/// Clocks that differ by less than this agree.
const AGREEMENT: Duration = Duration::from_secs(60);

/// Past this a certificate is not believed, and soon a bucket refuses every request.
const TOLERATED: Duration = Duration::from_secs(300);

const SET_THE_CLOCK: &str = "set the clock that is wrong, and keep it right with NTP";

fn permissions(path: &Path) -> u32 {
    path.metadata()
        .map_or(0, |file| file.permissions().mode() & 0o777)
}

/// The key, and the file with the settings.
pub fn examine_home(home: &Home) -> Vec<Finding> {
    let mut findings = vec![key(home)];

    let path = home.config_path();
    let is_open = permissions(&path) & 0o004 != 0 && permissions(home.dir()) & 0o001 != 0;
    match home.config() {
        Err(error) => findings.push(Finding::failure("settings", &error)),
        Ok(config) if is_open && may_hold_secrets(&config) => findings.push(Finding::warning(
            "settings",
            format!("anyone here can read the URLs in {}", path.display()),
            format!("run `chmod 600 {}`", path.display()),
        )),
        Ok(_) => {}
    }
    findings
}

fn may_hold_secrets(config: &Config) -> bool {
    let alerts = &config.alerts;
    config.catalog.is_some()
        || [&alerts.webhook, &alerts.slack, &alerts.heartbeat]
            .iter()
            .any(|urls| !urls.is_empty())
}

fn key(home: &Home) -> Finding {
    if let Err(error) = home.key() {
        return Finding::failure("key", &error);
    }

    let path = home.key_path();
    let mode = permissions(&path);
    if mode & 0o077 != 0 {
        let message = format!(
            "the key at {} is open to other users: its permissions are {mode:o}",
            path.display()
        );
        return Finding::problem(
            "key",
            message,
            format!("run `chmod 600 {}`", path.display()),
        );
    }
    if permissions(home.dir()) & 0o002 != 0 {
        let folder = home.dir().display();
        return Finding::problem(
            "key",
            format!("anyone here can replace the key in {folder}"),
            format!("run `chmod 700 {folder}`"),
        );
    }
    Finding::ok("key", "only its owner can read it")
}

pub(super) fn catalog(transfers: &Transfers) -> Finding {
    let catalog = &transfers.catalog;
    if let Err(error) = catalog.write(|tx| tx.touch()) {
        return Finding::failure("catalog", &error);
    }

    if catalog.is_unverified() {
        let hint = "add sslmode=verify-full and sslrootcert=FILE to its URL";
        return Finding::warning(
            "catalog",
            "the identity of its PostgreSQL server is not verified",
            hint,
        );
    }
    match network_file_system(&transfers.own_paths.catalog).filter(|_| !catalog.is_shared()) {
        Some(name) => Finding::problem(
            "catalog",
            format!("it is on {name}, where a lost lock can corrupt it"),
            "move the home to a local disk, or the catalog to PostgreSQL with `holdfast move-catalog`",
        ),
        None => Finding::ok("catalog", "it can be written"),
    }
}

/// For a clock that is so many milliseconds `ahead` of ours.
pub(super) fn compare_clock(whose: &str, ahead: i64) -> Option<Finding> {
    let gap = Duration::from_secs(ahead.unsigned_abs() / 1000);
    let way = if ahead > 0 { "ahead of" } else { "behind" };
    let message = format!(
        "{whose} is {} {way} the clock here",
        humantime::format_duration(gap)
    );

    match gap {
        _ if gap < AGREEMENT => None,
        _ if gap < TOLERATED => Some(Finding::warning("clock", message, SET_THE_CLOCK)),
        _ => Some(Finding::problem("clock", message, SET_THE_CLOCK)),
    }
}

pub(super) fn clock(catalog: &Catalog) -> Result<Finding> {
    let ahead = catalog.read(|tx| Ok(tx.clock().0 - Time::now().0))?;
    let last_event = catalog.read(|tx| tx.events(0, 1))?.pop();
    let event_ahead = last_event.map_or(0, |event| event.time.0 - Time::now().0);

    let finding = compare_clock("the database's clock", ahead).or(compare_clock(
        "the catalog's last event",
        event_ahead.max(0),
    ));
    Ok(finding.unwrap_or(Finding::ok("clock", "it agrees with the catalog")))
}

pub(super) fn spool(transfers: &Transfers, config: &Config, snapshot: &Snapshot) -> Finding {
    const ELSEWHERE: &str =
        "free some space there, or set `spool` in holdfast.toml to a folder with more room";

    let written = transfers
        .spools
        .create()
        .and_then(|spool| Ok(spool.write_at(0, &[1; por::BLOCK])?));
    if let Err(error) = written {
        return Finding::failure("spool", &error);
    }

    let free = transfers.spools.free_bytes();
    let has = format!("it has {} free", ByteSize(free));
    if let Some(shortage) = snapshot.spool_shortage {
        let message = format!(
            "{has}, and a repair of the largest volume needs {}",
            ByteSize(shortage.needed_bytes)
        );
        return Finding::problem("spool", message, ELSEWHERE);
    }

    let for_a_stream = config.spooled_size() / 10 * 13;
    if free < for_a_stream {
        return Finding::warning(
            "spool",
            format!(
                "{has}, and a `put` of a long stream needs {}",
                ByteSize(for_a_stream)
            ),
            ELSEWHERE,
        );
    }
    Finding::ok("spool", has)
}

/// Of a `node`, or of this machine.
pub(super) fn udp(node: Option<&str>, buffer: u64) -> Finding {
    let size = ByteSize(buffer);
    let finding = match wire::udp_advice(buffer) {
        Some(advice) => Finding::warning(
            "udp",
            format!("UDP buffers of {size} drop packets on a fast link"),
            advice,
        ),
        None => Finding::ok("udp", format!("UDP buffers may be {size}")),
    };
    Finding {
        node: node.map(str::to_owned),
        ..finding
    }
}
