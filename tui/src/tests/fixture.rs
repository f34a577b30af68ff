//! Fleets to show, and a way to look at them.

use std::time::Duration;

use crossterm::event::KeyCode;
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Buffer;
use snapshot::*;
use unicode_width::UnicodeWidthStr;

use crate::app::App;
use crate::keys::{self, Effect};
use crate::model::Model;
use crate::pump::Wanted;
use crate::render;

pub const NOW: Time = Time(1_800_000_000_000);

pub fn before(seconds: u64) -> Time {
    NOW.minus(Duration::from_secs(seconds))
}

fn epsilon(estimate: f64) -> Epsilon {
    Epsilon {
        estimate,
        lower: (estimate - 0.2).max(0.0),
        upper: (estimate + 0.2).min(1.0),
        limit: 0.65,
        ..Default::default()
    }
}

fn round(score: f64) -> Round {
    Round {
        score,
        certifies_at: -13.8,
        condemns_at: 13.8,
        ..Default::default()
    }
}

fn node(name: &str, provider: &str) -> Node {
    Node {
        name: name.into(),
        provider: provider.into(),
        address: "192.0.2.7:7400".into(),
        state: State::Healthy,
        surveyed: true,
        replicas: 1,
        challenges: 420,
        stored_bytes: 80 << 20,
        epsilon: Some(epsilon(0.0)),
        round: Some(round(-6.0)),
        latency_ms: Some(12.0),
        last_contact: Some(before(2)),
        history: Vec::from_iter((1..=20).rev().map(|at| Point {
            time: before(at * 60),
            epsilon: epsilon(0.0),
        })),
        ..Default::default()
    }
}

fn replica(archive: &str, node: &str, share: Option<u8>) -> Replica {
    Replica {
        archive: archive.into(),
        node: node.into(),
        share,
        state: State::Healthy,
        challenges: 420,
        stored_bytes: 80 << 20,
        epsilon: Some(epsilon(0.0)),
        certified: Some(before(60)),
        ..Default::default()
    }
}

fn archive(name: &str, kind: &str) -> Archive {
    Archive {
        name: name.into(),
        kind: kind.into(),
        scheme: "sw".into(),
        state: ArchiveState::Safe,
        bytes: 64 << 20,
        versions: 1,
        volumes: 1,
        ..Default::default()
    }
}

fn auditor(name: &str, nodes: usize) -> Auditor {
    Auditor {
        name: name.into(),
        seen: before(1),
        nodes,
        ..Default::default()
    }
}

pub fn calm() -> Snapshot {
    let empty = Node {
        name: "annex".into(),
        provider: "home".into(),
        surveyed: true,
        ..Default::default()
    };
    Snapshot {
        time: NOW,
        auditors: vec![auditor("vault:811", 3), auditor("watch:42", 2)],
        nodes: vec![
            empty,
            node("attic", "home"),
            node("berlin", "eu-host"),
            node("cellar", "office"),
            node("dublin", "eu-cloud"),
        ],
        archives: vec![
            archive("ledger", "adopted"),
            archive("photos", "spread 2/3"),
        ],
        replicas: vec![
            replica("ledger", "cellar", None),
            replica("photos", "attic", Some(0)),
            replica("photos", "berlin", Some(1)),
            replica("photos", "dublin", Some(2)),
        ],
        ..Default::default()
    }
}

/// cellar lies and is being extracted from, and dublin is away.
pub fn troubled() -> Snapshot {
    let mut fleet = calm();

    let cellar = &mut fleet.nodes[3];
    cellar.state = State::Failed;
    cellar.failures = 9;
    cellar.epsilon = Some(epsilon(0.75));
    cellar.round = Some(round(7.8));
    for (point, estimate) in cellar.history[16..].iter_mut().zip([0.1, 0.3, 0.5, 0.7]) {
        point.epsilon = epsilon(estimate);
    }

    let dublin = &mut fleet.nodes[4];
    dublin.state = State::Unreachable;
    dublin.last_contact = Some(before(900));
    dublin.draining = true;
    dublin.trouble = Some("did not answer in time".into());

    let lying = &mut fleet.replicas[0];
    lying.state = State::Repairing;
    lying.damaged = true;
    lying.epsilon = Some(epsilon(0.75));
    lying.note = Some("a wrong answer".into());

    fleet.replicas[3].state = State::Unreachable;
    fleet.archives[0].state = ArchiveState::AtRisk;
    fleet.archives[1].state = ArchiveState::Degraded;

    fleet.incidents = incidents();
    fleet.events = events();
    fleet
}

fn incidents() -> Vec<Incident> {
    let running = Incident {
        id: "second".into(),
        archive: "ledger".into(),
        node: Some("cellar".into()),
        task: TaskKind::Replace,
        cause: "the replica was condemned".into(),
        started: before(40),
        step_started: before(30),
        progress: Progress {
            step: Stage::Extract,
            done: 48 << 20,
            total: 80 << 20,
            pass: 1,
            votes: 12_288,
            corrections: 9_731,
            ..Default::default()
        },
        ..Default::default()
    };
    let ended = Incident {
        id: "first".into(),
        archive: "photos".into(),
        node: Some("attic".into()),
        task: TaskKind::Mend,
        outcome: Outcome::Resolved,
        summary: "31 blocks were patched".into(),
        started: before(7000),
        ended: Some(before(6990)),
        ..Default::default()
    };

    vec![running, ended]
}

fn events() -> Vec<Event> {
    let event = |id: i64, level, kind, node: &str, message: &str| Event {
        id,
        time: before(200 - 40 * id as u64),
        level,
        kind,
        node: Some(node.into()),
        message: message.into(),
        ..Default::default()
    };

    vec![
        event(
            1,
            Level::Warning,
            EventKind::Unreachable,
            "dublin",
            "dublin did not answer in time",
        ),
        event(
            2,
            Level::Info,
            EventKind::Certified,
            "cellar",
            "ledger on cellar is certified",
        ),
        event(
            3,
            Level::Warning,
            EventKind::ChallengeFailed,
            "cellar",
            "ledger on cellar failed a challenge: the answer differs from the one that was \
             precomputed",
        ),
        event(
            4,
            Level::Critical,
            EventKind::Condemned,
            "cellar",
            "ledger on cellar is condemned",
        ),
    ]
}

/// 1,000 nodes and 20,000 replicas.
pub fn huge() -> Snapshot {
    let host = |at: usize| format!("n{:03}", at % 1000);
    let name = |at: usize| format!("a{at:03}");

    Snapshot {
        nodes: Vec::from_iter((0..1000).map(|at| node(&host(at), "cloud"))),
        archives: Vec::from_iter((0..100).map(|at| archive(&name(at), "2 copies"))),
        replicas: Vec::from_iter((0..20_000).map(|at| replica(&name(at / 200), &host(at), None))),
        ..calm()
    }
}

pub fn showing(snapshot: Snapshot) -> App {
    let mut app = App::default();
    app.show(Model::new(snapshot));
    app.tick(NOW, Duration::ZERO);
    app
}

/// Presses each character's key, and gives what came of them.
pub fn press(app: &mut App, keys: &str) -> Vec<Effect> {
    let code = |key| match key {
        '\n' => KeyCode::Enter,
        '\t' => KeyCode::Tab,
        '\x1b' => KeyCode::Esc,
        '\x08' => KeyCode::Backspace,
        '↑' => KeyCode::Up,
        '↓' => KeyCode::Down,
        '←' => KeyCode::Left,
        '→' => KeyCode::Right,
        other => KeyCode::Char(other),
    };
    keys.chars()
        .filter_map(|key| keys::press(app, code(key).into()))
        .collect()
}

pub struct Drawn {
    pub buffer: Buffer,
    pub wanted: Wanted,
}

pub fn frame(app: &App, width: u16, height: u16) -> Drawn {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    let mut wanted = Wanted::new();

    let completed = terminal.draw(|frame| wanted = render::draw(frame, app));
    let buffer = completed.unwrap().buffer.clone();
    Drawn { buffer, wanted }
}

pub fn sized(app: &App, width: u16, height: u16) -> String {
    let buffer = frame(app, width, height).buffer;

    let mut text = String::new();
    for y in 0..height {
        let mut line = String::new();
        let mut x = 0;
        while x < width {
            line.push_str(buffer[(x, y)].symbol());
            x += buffer[(x, y)].symbol().width().max(1) as u16;
        }
        text += &format!("{}\n", line.trim_end());
    }
    text
}

pub fn screen(app: &App) -> String {
    sized(app, 80, 24)
}

#[track_caller]
pub fn assert_shows(app: &App, words: &str) {
    assert!(
        screen(app).contains(words),
        "no {words:?} in\n{}",
        screen(app)
    );
}

/// Each screen, with the keys that lead to it.
pub const SCREENS: [(&str, &str); 9] = [
    ("nodes", ""),
    ("node", "\n"),
    ("archives", "2"),
    ("archive", "2G\n"),
    ("incidents", "3"),
    ("events", "4jj"),
    ("auditors", "5"),
    ("help", "?"),
    ("confirm", "jr"),
];
