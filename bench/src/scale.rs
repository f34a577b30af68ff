//! One `holdfast run` over many real nodes, which all live in this process and share its cores.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cluster::{Config, Home, Owner, Put, Silent, Source, Wishes};
use node::{Fault, Node, Options};
use rustix::process::{Resource, getrlimit, setrlimit};
use snapshot::{EventKind, Order, Replica, Snapshot, State, Time};
use tokio::runtime::Runtime;

use crate::echo;
use crate::lab::{Daemon, Lab, row, timed};

/// Each archive has 100 volumes, in two copies, on a group of so many nodes.
const GROUP: usize = 10;
const VOLUME: u64 = 64 << 10;
/// How many archives are stored at once.
const LANES: usize = 4;
/// The first rounds take along what is due in the next seven minutes, so those are waited out.
const SETTLING: Duration = Duration::from_secs(480);
const IDLE: Duration = Duration::from_secs(300);

fn name(number: usize) -> String {
    format!("n{number:04}")
}

fn open(lab: &Lab, config: Config, runtime: &Runtime) -> Result<Arc<Owner>> {
    let home = Home::new(lab.path("home"));
    Ok(Owner::open(home, config, runtime.handle().clone())?)
}

/// Starts the nodes, and gives each 20 replicas.
fn populate(lab: &Lab, runtime: &Runtime, count: usize) -> Result<Vec<Node>> {
    let config = Config {
        volume_size: VOLUME,
        ..Config::default()
    };
    let owner = open(lab, config, runtime)?;

    let mut nodes = Vec::new();
    for name in (0..count).map(name) {
        let options = Options::local(lab.path(&name), owner.id());
        let node = runtime.block_on(Node::start(options))?;
        if let Some(trouble) = owner.add_node(&name, &node.ticket(), None, &Default::default())? {
            return Err(trouble.into());
        }
        nodes.push(node);
    }

    lab.noise("file", 99 * VOLUME)?;
    store_archives(lab, &owner, count / GROUP)?;

    owner.leave();
    Ok(nodes)
}

fn store_archives(lab: &Lab, owner: &Arc<Owner>, groups: usize) -> Result<()> {
    let store_lane = |lane: usize| {
        for group in (lane..groups).step_by(LANES) {
            let put = Put {
                name: name(group),
                wishes: Wishes {
                    copies: Some(2),
                    on: (group * GROUP..).take(GROUP).map(name).collect(),
                    ..Wishes::default()
                },
                ..Put::default()
            };
            owner.put(Source::Path(&lab.path("file")), &put, &Silent)?;
        }
        anyhow::Ok(())
    };

    std::thread::scope(|scope| {
        let lanes = Vec::from_iter((0..LANES).map(|lane| scope.spawn(move || store_lane(lane))));
        for lane in lanes {
            lane.join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(())
    })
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

/// Seconds from some moment to the first and to the last certificate.
struct Certified {
    first: f64,
    last: f64,
}

fn certified<'a>(replicas: impl Iterator<Item = &'a Replica>, since: Time) -> Certified {
    let times = Vec::from_iter(replicas.filter_map(|replica| replica.certified));
    let seconds = |time: Option<&Time>| time.unwrap_or(&since).since(since).as_secs_f64();

    Certified {
        first: seconds(times.iter().min()),
        last: seconds(times.iter().max()),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Liar,
    Slow,
    Away,
    Bystander,
}

/// One node in 100 lies, one in 100 is very slow, and one in 20 goes away.
fn role(number: usize) -> Role {
    if number % 100 == 1 {
        Role::Liar
    } else if number % 100 == 52 {
        Role::Slow
    } else if number % 20 == 13 {
        Role::Away
    } else {
        Role::Bystander
    }
}

fn names_in_role(nodes: &[Node], wanted: Role) -> BTreeSet<String> {
    (0..nodes.len())
        .filter(|&number| role(number) == wanted)
        .map(name)
        .collect()
}

fn inject_faults(runtime: &Runtime, nodes: &[Node]) {
    for (number, node) in nodes.iter().enumerate() {
        let faults = match role(number) {
            Role::Liar => vec![Fault::Lie(0.8)],
            Role::Slow => vec![Fault::Delay(Duration::from_secs(25))],
            Role::Away | Role::Bystander => Vec::new(),
        };
        node.set_faults(faults);

        if role(number) == Role::Away {
            runtime.block_on(node.stop());
        }
    }
}

/// Has each node play its role, and has all audited.
fn trouble(runtime: &Runtime, owner: &Arc<Owner>, nodes: &[Node]) -> Result<String> {
    inject_faults(runtime, nodes);
    let liars = names_in_role(nodes, Role::Liar);
    let bystanders = names_in_role(nodes, Role::Bystander);

    let since = Time::now();
    let replicas = owner.snapshot()?.replicas;
    let before = BTreeSet::from_iter(replicas.into_iter().map(|replica| replica.id));
    for group in 0..nodes.len() / GROUP {
        owner.order(&Order::AuditArchive(name(group)))?;
    }

    let is_bystander =
        |replica: &&Replica| bystanders.contains(&replica.node) && before.contains(&replica.id);
    let snapshot = until(owner, |snapshot| {
        snapshot
            .replicas
            .iter()
            .filter(is_bystander)
            .all(|replica| replica.certified > Some(since))
    })?;

    let condemned: BTreeSet<String> = owner
        .events(0, u32::MAX)?
        .into_iter()
        .filter(|event| event.kind == EventKind::Condemned)
        .filter_map(|event| event.node)
        .collect();
    ensure!(condemned == liars, "condemned: {condemned:?}");

    let last = certified(snapshot.replicas.iter().filter(is_bystander), since).last;
    Ok(format!(
        "{last:.1} s; exactly the {} condemned",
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
    let lab = Lab::new()?;
    let runtime = Runtime::new()?;
    let nodes = populate(&lab, &runtime, count)?;
    lab.sh("sync; find n0* -type f | xargs cat > /dev/null")?;
    let owner = open(&lab, Config::default(), &runtime)?;

    let since = Time::now();
    let auditor = lab.spawn("holdfast run")?;
    let snapshot = until(&owner, |snapshot| {
        snapshot
            .replicas
            .iter()
            .all(|replica| replica.state == State::Healthy)
    })?;
    let Certified { first, last } = certified(snapshot.replicas.iter(), since);
    let working = auditor.cpu()?;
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

    let under_trouble = trouble(&runtime, &owner, &nodes)?;
    let memory = auditor.mib()?;
    let catalog = lab.path("home/catalog.db").metadata()?.len() as f64;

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
            under_trouble,
        ),
        ("The auditor's peak memory", format!("{memory} MiB")),
        ("The catalog", format!("{:.0} MB", catalog / 1e6)),
    ])
}

pub fn run() -> Result<()> {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    setrlimit(Resource::Nofile, limit)?;

    let few = measure(100)?;
    let many = measure(1000)?;

    row(&["", "100 nodes", "1,000 nodes"]);
    for ((what, few), (_, many)) in few.iter().zip(&many) {
        row(&[what, few, many]);
    }
    row(&["A bare quinn echo", "", &format!("{:.0}/s", echo::rate()?)]);
    Ok(())
}
