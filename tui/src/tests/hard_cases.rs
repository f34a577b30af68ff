//! Old data, odd data, much data and little room.

use std::sync::Mutex;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use ratatui::style::Color;
use snapshot::{ArchiveState, Epsilon, Order, Round, Snapshot, State, Time};

use super::fixture::*;
use crate::Feed;
use crate::app::App;
use crate::keys::Effect;
use crate::model::Model;
use crate::pump::{Message, Pump, pause_after};

#[test]
fn any_doubt_takes_safe_out_of_the_header() {
    assert_shows(&showing(calm()), "✓ SAFE");
    type Doubt = fn(&mut Snapshot);
    let doubts: [(Doubt, &str); 10] = [
        (
            |fleet| fleet.archives[1].state = ArchiveState::Lost,
            "✗ LOST",
        ),
        (
            |fleet| fleet.archives[1].state = ArchiveState::AtRisk,
            "▲ AT RISK",
        ),
        (
            |fleet| fleet.archives[1].state = ArchiveState::Degraded,
            "! DEGRADED",
        ),
        (|fleet| fleet.replicas[2].damaged = true, "! DAMAGED"),
        (
            |fleet| fleet.replicas[2].state = State::Unproven,
            "? UNPROVEN",
        ),
        (
            |fleet| fleet.nodes[0].surveyed = false,
            "1 node not yet surveyed",
        ),
        (|fleet| fleet.archives.clear(), "· EMPTY"),
        (|fleet| fleet.auditors.clear(), "no auditor is running"),
        (
            |fleet| fleet.auditors[1].seen = before(300),
            "watch:42 has been silent for 5m",
        ),
        (|fleet| fleet.time = before(11), "OLD DATA"),
    ];
    for (doubt, words) in doubts {
        let mut fleet = calm();
        doubt(&mut fleet);
        let app = showing(fleet);
        assert_shows(&app, words);
        assert!(!screen(&app).contains("SAFE"), "{words}");
    }
    assert_shows(&App::default(), "? UNKNOWN");
}

#[test]
fn old_data_has_no_green_until_the_feed_is_back() {
    let green = |app: &App| {
        frame(app, 200, 60)
            .buffer
            .content
            .iter()
            .any(|cell| cell.fg == Color::Green)
    };

    let mut failed = showing(calm());
    failed.failure = Some("the disk is gone".into());
    let mut stuck = showing(calm());
    stuck.tick(NOW, Duration::from_secs(45));

    for (mut app, words) in [(failed, "the disk is gone"), (stuck, "from 45s ago")] {
        assert_shows(&app, words);
        assert_shows(&app, "? UNKNOWN");
        assert!(!green(&app));
        app.show(Model::new(calm()));
        app.tick(NOW, Duration::ZERO);
        assert_shows(&app, "✓ SAFE");
        assert!(green(&app));
    }
}

#[test]
fn without_colour_the_same_is_said() {
    for (name, keys) in SCREENS {
        let mut app = showing(troubled());
        press(&mut app, keys);
        let coloured = screen(&app);
        app.plain = true;
        assert_eq!(screen(&app), coloured);
        let cells = frame(&app, 80, 24).buffer.content;
        assert!(
            cells
                .iter()
                .all(|cell| (cell.fg, cell.bg) == (Color::Reset, Color::Reset)),
            "{name}"
        );
    }
}

const EVIL: &str = "倉庫\x1b[2J\u{9b}\u{202e}\n👩‍👩‍👧e\u{301}倉庫倉庫倉庫倉庫倉庫倉庫倉庫倉庫";

fn hostile() -> Snapshot {
    let mut fleet = troubled();
    let odd = f64::NAN;

    let node = &mut fleet.nodes[3];
    node.name = EVIL.into();
    node.provider = EVIL.into();
    node.trouble = Some(EVIL.into());
    node.epsilon = Some(Epsilon {
        estimate: odd,
        lower: 9.0,
        upper: -1.0,
        limit: 0.0,
        ..Default::default()
    });
    node.history[0].epsilon = Epsilon {
        estimate: f64::INFINITY,
        lower: odd,
        upper: odd,
        limit: odd,
        ..Default::default()
    };
    node.round = Some(Round::default());
    node.latency_ms = Some(odd);
    node.stored_bytes = u64::MAX;
    node.last_contact = Some(Time(i64::MIN));

    fleet.replicas[0].node = EVIL.into();
    fleet.events[3].message = EVIL.repeat(40);
    fleet.archives[1].name = EVIL.into();
    fleet.auditors[0].name = EVIL.into();

    let incident = &mut fleet.incidents[0];
    incident.progress.step = snapshot::Stage::Other(EVIL.into());
    incident.step_started = Time(i64::MIN);
    incident.progress.done = 1;
    incident.progress.total = u64::MAX;
    fleet
}

#[test]
fn no_data_at_any_size_panics_or_reaches_the_terminal_as_a_code() {
    for fleet in [
        hostile(),
        Snapshot {
            time: NOW,
            ..Default::default()
        },
    ] {
        for (name, keys) in SCREENS {
            let mut app = App {
                caption: Some(EVIL.into()),
                ..showing(fleet.clone())
            };
            press(&mut app, keys);
            for width in [0, 1, 2, 3, 5, 9, 20, 45, 80, 200] {
                for height in [0, 1, 2, 3, 5, 7, 9, 12, 24, 60] {
                    let text = sized(&app, width, height);
                    assert!(!text.contains(['\x1b', '\u{9b}', '\u{202e}']), "{name}");
                    assert_eq!(text.lines().count(), usize::from(height), "{name}");
                }
            }
        }
    }
    assert!(sized(&showing(hostile()), 12, 1).contains("AT RISK"));
}

#[test]
fn wide_names_keep_the_columns_in_line_and_orders_carry_the_true_name() {
    let mut app = showing(hostile());
    let buffer = frame(&app, 80, 24).buffer;
    let column = |y: u16, mark: &str| (0..80).find(|&x| buffer[(x, y)].symbol() == mark);
    assert_eq!(column(4, "✗").unwrap(), column(5, "⊘").unwrap());
    let [Effect::Send(request)] = &press(&mut app, "ja")[..] else {
        panic!("no order")
    };
    assert_eq!(request.order, Order::AuditNode(EVIL.into()));
}

#[test]
fn a_large_fleet_shows_its_worst_and_asks_history_only_for_what_is_seen() {
    let mut app = showing(huge());
    let mut fleet = huge();
    fleet.nodes[777].state = State::Failed;
    fleet.replicas[777].state = State::Failed;
    app.show(Model::new(fleet));

    let wanted = frame(&app, 80, 24).wanted;
    assert!(wanted.len() < 24 && wanted.contains_key("n777"));

    press(&mut app, "G");
    assert_shows(&app, "▸ n999");
    assert!(!frame(&app, 80, 24).wanted.contains_key("n777"));

    press(&mut app, "\n");
    assert_eq!(
        Vec::from_iter(frame(&app, 80, 24).wanted.into_keys()),
        ["n999"]
    );

    press(&mut app, "2");
    assert_shows(&app, "n777");
    assert!(frame(&app, 80, 24).wanted.is_empty());

    press(&mut app, "\nG");
    assert_shows(&app, "–200 of 200");
}

/// Each fetch waits for the test to say how it ends.
struct Slow(Mutex<Receiver<Result<Snapshot, String>>>);

impl Feed for Slow {
    fn snapshot(&self, _: &dyn Fn(&str) -> u32) -> Result<Snapshot, String> {
        self.0
            .lock()
            .unwrap()
            .recv()
            .map_err(|error| error.to_string())?
    }

    fn order(&self, _: &Order) -> Result<(), String> {
        Err("read-only".into())
    }

    fn is_finished(&self) -> bool {
        false
    }
}

#[test]
fn a_stuck_fetch_holds_up_no_order_and_a_failed_one_is_tried_again() {
    let (answer, answers) = channel();
    let (out, inbox) = channel();
    let feed = &Slow(Mutex::new(answers));
    let next = || inbox.recv_timeout(Duration::from_secs(30)).unwrap();

    std::thread::scope(|scope| {
        let pump = Pump::start(scope, feed, out);
        // Dropped before the scope waits, which ends a fetch that is stuck.
        let answer = answer;

        let Some(Effect::Send(request)) = press(&mut showing(calm()), "ja").pop() else {
            panic!("no order")
        };
        pump.send(request);
        assert!(
            matches!(next(), Message::Answered(notice) if notice.text.ends_with("failed: read-only"))
        );

        answer.send(Err("locked".into())).unwrap();
        assert!(matches!(next(), Message::Failed(error) if error == "locked"));
        answer.send(Ok(calm())).unwrap();
        assert!(matches!(next(), Message::Fetched(..)));
    });

    assert_eq!(
        pause_after(Duration::from_millis(300)),
        Duration::from_millis(900)
    );
}
