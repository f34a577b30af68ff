//! One `holdfast run` over many real nodes, which all live in this process and share its cores.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cluster::{Config, Home, Owner, Put, Silent, Source};
use node::{Fault, Node, Options};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use snapshot::{Order, Snapshot, State, Time};
use tokio::runtime::Runtime;

use crate::echo;
use crate::lab::{Daemon, Lab, row, timed};

/// Each archive has 100 volumes, in two copies, on a group of so many nodes.
const GROUP: usize = 10;
const VOLUME: u64 = 64 << 10;
/// The first rounds take along what is due in the next seven minutes, so those are waited out.
const SETTLING: Duration = Duration::from_secs(480);
const IDLE: Duration = Duration::from_secs(300);

fn name(number: usize) -> String {
    format!("n{number:04}")
}

/// Starts the nodes, and gives each 20 replicas.
fn populate(lab: &Lab, runtime: &Runtime, count: usize) -> Result<Vec<Node>> {
    let owner = Owner::open(
        Home::new(lab.path("home")),
        Config {
            volume_size: VOLUME,
            ..Config::default()
        },
        runtime.handle().clone(),
    )?;
    let start = |number: usize| {
        let node = runtime.block_on(Node::start(Options::local(
            lab.path(&name(number)),
            owner.id(),
        )))?;
        owner
            .add_node(&name(number), &node.ticket(), None)?
            .map_or(Ok(node), |error| Err(error.into()))
    };
    let nodes = (0..count).map(start).collect::<Result<Vec<_>>>()?;
    lab.noise("file", 99 * VOLUME)?;
    let put = |group: usize| {
        let put = Put {
            name: name(group),
            copies: Some(2),
            on: (group * GROUP..).take(GROUP).map(name).collect(),
            ..Put::default()
        };
        owner
            .put(Source::Path(&lab.path("file")), &put, &Silent)
            .map(drop)
    };
    std::thread::scope(|scope| {
        let lanes =
            Vec::from_iter((0..4).map(|lane| {
                scope.spawn(move || (lane..count / GROUP).step_by(4).try_for_each(put))
            }));
        lanes.into_iter().try_for_each(|lane| {
            lane.join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })?;
    owner.leave();
    Ok(nodes)
}

/// Looks seldom, since looking takes from the same cores.
fn until(owner: &Owner, done: impl Fn(&Snapshot) -> bool) -> Result<Snapshot> {
    let started = Instant::now();
    loop {
        let (seconds, snapshot) = timed(|| owner.snapshot());
        let snapshot = snapshot?;
        if done(&snapshot) {
            return Ok(snapshot);
        }
        ensure!(
            started.elapsed() < Duration::from_secs(900),
            "it did not come to pass"
        );
        sleep(Duration::from_secs_f64(0.2 + 20.0 * seconds));
    }
}

/// Seconds from `since` to the first and to the last certificate.
fn certified(replicas: &[&snapshot::Replica], since: Time) -> [f64; 2] {
    let times = || replicas.iter().filter_map(|replica| replica.certified);
    [times().min(), times().max()].map(|time| time.unwrap_or(since).since(since).as_secs_f64())
}

/// Makes one node in 100 lie, one in 100 very slow, and one in 20 go away, and has all audited.
fn trouble(runtime: &Runtime, owner: &Arc<Owner>, nodes: &[Node]) -> Result<String> {
    let (lies, is_slow, is_away) = (
        |number: usize| number % 100 == 1,
        |number: usize| number % 100 == 52,
        |number: usize| number % 20 == 13,
    );
    for (number, node) in nodes.iter().enumerate() {
        node.set_faults(
            lies(number)
                .then_some(Fault::Lie(0.8))
                .or(is_slow(number).then_some(Fault::Delay(Duration::from_secs(25))))
                .into_iter()
                .collect(),
        );
        if is_away(number) {
            runtime.block_on(node.stop());
        }
    }
    let named = |which: &dyn Fn(usize) -> bool| {
        BTreeSet::from_iter((0..nodes.len()).filter(|&number| which(number)).map(name))
    };
    let (liars, others) = (
        named(&lies),
        named(&|number| !lies(number) && !is_slow(number) && !is_away(number)),
    );
    let (since, before) = (
        Time::now(),
        BTreeSet::from_iter(
            owner
                .snapshot()?
                .replicas
                .into_iter()
                .map(|replica| replica.id),
        ),
    );
    (0..nodes.len() / GROUP)
        .try_for_each(|group| owner.order(&Order::AuditArchive(name(group))))?;
    let is_bystander = |replica: &&snapshot::Replica| {
        others.contains(&replica.node) && before.contains(&replica.id)
    };
    let snapshot = until(owner, |snapshot| {
        snapshot
            .replicas
            .iter()
            .filter(is_bystander)
            .all(|replica| replica.certified > Some(since))
    })?;
    let condemned = BTreeSet::from_iter(
        owner
            .events(0, u32::MAX)?
            .into_iter()
            .filter(|event| event.kind == "condemned")
            .filter_map(|event| event.node),
    );
    ensure!(condemned == liars, "condemned: {condemned:?}");
    Ok(format!(
        "{:.1} s; exactly the {} condemned",
        certified(
            &Vec::from_iter(snapshot.replicas.iter().filter(is_bystander)),
            since
        )[1],
        liars.len()
    ))
}

fn idle(auditor: &Daemon) -> Result<f64> {
    sleep(SETTLING);
    let before = auditor.cpu()?;
    sleep(IDLE);
    Ok((auditor.cpu()? - before) / IDLE.as_secs_f64())
}

fn measure(count: usize) -> Result<Vec<(&'static str, String)>> {
    let (lab, runtime) = (Lab::new()?, Runtime::new()?);
    let nodes = populate(&lab, &runtime, count)?;
    lab.sh("sync; find n0* -type f | xargs cat > /dev/null")?;
    let owner = Owner::open(
        Home::new(lab.path("home")),
        Config::default(),
        runtime.handle().clone(),
    )?;
    let (since, auditor) = (Time::now(), lab.spawn("holdfast run")?);
    let snapshot = until(&owner, |snapshot| {
        snapshot
            .replicas
            .iter()
            .all(|replica| replica.state == State::Healthy)
    })?;
    let ([first, last], working) = (
        certified(&Vec::from_iter(&snapshot.replicas), since),
        auditor.cpu()?,
    );
    let challenges = snapshot
        .replicas
        .iter()
        .map(|replica| replica.challenges)
        .sum::<u64>() as f64;
    let status = lab.best("", "holdfast status --json")?;
    let (refresh, _) =
        timed(|| owner.snapshot_with_history(&|node| if node < "n0060" { 30 } else { 0 }));
    let idle = if count < 1000 {
        "-".into()
    } else {
        format!("{:.2}% of a core", 100.0 * idle(&auditor)?)
    };
    Ok(vec![
        ("Replicas", snapshot.replicas.len().to_string()),
        (
            "From start to the first certificate",
            format!("{first:.1} s"),
        ),
        ("To the last", format!("{last:.1} s")),
        (
            "Challenges verified and recorded",
            format!("{:.0}/s", challenges / last),
        ),
        (
            "The auditor's own time for each",
            format!("{:.0} µs", working / challenges * 1e6),
        ),
        ("Idle, at the default period", idle),
        ("`status --json`", format!("{:.2} s", status.seconds)),
        (
            "A refresh of the console, behind its drawing",
            format!("{refresh:.2} s"),
        ),
        (
            "All others audited, with 1% lying, 1% answering after 25 s and 5% away",
            trouble(&runtime, &owner, &nodes)?,
        ),
        (
            "The auditor's peak memory",
            format!("{} MiB", auditor.mib()?),
        ),
        (
            "The catalog",
            format!(
                "{:.0} MB",
                lab.path("home/catalog.db").metadata()?.len() as f64 / 1e6
            ),
        ),
    ])
}

pub fn run() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: limit.maximum,
            ..limit
        },
    )?;
    let (few, many) = (measure(100)?, measure(1000)?);
    row(&["", "100 nodes", "1,000 nodes"]);
    few.iter()
        .zip(&many)
        .for_each(|((what, few), (_, many))| row(&[what, few, many]));
    row(&["A bare quinn echo", "", &format!("{:.0}/s", echo::rate()?)]);
    Ok(())
}
