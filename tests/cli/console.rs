//! `top` in a real terminal.

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

/// A tmux server of its own, which ends with the test.
struct Tmux<'a>(&'a Fleet);

impl Tmux<'_> {
    fn run(&self, arguments: &[&str]) -> Ran {
        let mut tmux = self.0.program("tmux");
        tmux.env_remove("TMUX").env("HOLDFAST", BINARY);
        Ran::from(
            tmux.args(["-u", "-f", "/dev/null", "-S", "tmux.socket"])
                .args(arguments),
        )
    }

    fn press(&self, key: &str) {
        self.run(&["send-keys", key]).exits(0);
    }

    #[track_caller]
    fn wait_for(&self, words: &str) -> String {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let screen = self.run(&["capture-pane", "-p"]).exits(0).out;
            if screen.contains(words) {
                return screen;
            }
            assert!(Instant::now() < deadline, "no {words:?} in\n{screen}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Whether the alternate screen is on, and whether the cursor shows.
    fn modes(&self) -> String {
        self.run(&["display", "-p", "#{alternate_on} #{cursor_flag}"])
            .exits(0)
            .out
            .trim()
            .into()
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        self.run(&["kill-server"]);
    }
}

#[test]
#[ignore = "needs tmux"]
fn keys_give_orders_and_a_signal_gives_the_terminal_back() {
    let fleet = Fleet::new(2);
    fleet.store("photos", MIB, "");
    fleet.ok("audit");
    let read = |name: &str| fs::read_to_string(fleet.path(name)).unwrap();
    let script = r#"stty -g >before; sh -c 'echo $$ >pid; exec "$HOLDFAST" top'; code=$?
        stty -g >after; echo "ended with $code"; read line"#;
    let tmux = Tmux(&fleet);
    tmux.run(&[
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "24",
        "sh",
        "-c",
        script,
    ])
    .exits(0);
    assert!(tmux.wait_for("no auditor is running").contains("UNWATCHED"));
    assert_eq!(tmux.modes(), "1 0");
    tmux.press("j");
    tmux.press("a");
    tmux.wait_for("this order needs an auditor");

    let mut auditor = fleet.auditor("");
    tmux.wait_for("✓ SAFE");
    let challenges =
        |status: &serde_json::Value| named(status, "nodes", "a")["challenges"].as_u64();
    let before = challenges(&fleet.status());
    tmux.press("a");
    tmux.wait_for("Ordered an audit of a.");
    // A whole round at once, which the schedule would spread over its period.
    fleet.until(&mut auditor, |status| {
        challenges(status) >= before.map(|count| count + 21)
    });

    tmux.press("d");
    tmux.wait_for("Drain a?");
    assert_eq!(named(&fleet.status(), "nodes", "a")["draining"], false);
    tmux.press("y");
    tmux.wait_for("↓a");
    assert_eq!(named(&fleet.status(), "nodes", "a")["draining"], true);

    let pid = Pid::from_raw(read("pid").trim().parse().unwrap()).unwrap();
    kill_process(pid, Signal::TERM).unwrap();
    assert!(!tmux.wait_for("ended with 130").contains("Nodes"));
    assert_eq!(tmux.modes(), "0 1");
    assert_eq!(read("before"), read("after"));
}

#[test]
#[ignore = "needs tmux"]
fn the_console_ends_when_its_terminal_does() {
    let fleet = Fleet::new(1);
    fleet.sh("mkfifo ended");
    let script = r#"trap '' HUP; "$HOLDFAST" top; echo $? >ended"#;
    let tmux = Tmux(&fleet);
    tmux.run(&[
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "24",
        "sh",
        "-c",
        script,
    ])
    .exits(0);
    tmux.wait_for("no auditor is running");
    drop(tmux);
    assert_eq!(fleet.sh("timeout 60 cat ended").out, "130\n");
}

struct Crashing;

impl tui::Feed for Crashing {
    fn snapshot(&self, _: &dyn Fn(&str) -> u32) -> Result<snapshot::Snapshot, String> {
        Ok(snapshot::Snapshot::default())
    }

    fn order(&self, _: &snapshot::Order) -> Result<(), String> {
        Ok(())
    }

    fn is_finished(&self) -> bool {
        assert!(!fs::exists("crash").unwrap(), "a planned crash");
        false
    }
}

/// The program has no way to panic on request, so this test runs itself in the terminal.
#[test]
#[ignore = "needs tmux"]
fn a_panic_gives_the_terminal_back_and_can_be_read() {
    if std::env::var_os("INSIDE").is_some() {
        tui::run(&Crashing).unwrap();
    }
    let (fleet, tests) = (Fleet::without_home(), std::env::current_exe().unwrap());
    let script = r#"stty -g >before; INSIDE=1 "$0" --ignored --nocapture console::a_panic
        code=$?; stty -g >after; echo "ended with $code"; read line"#;
    let (tmux, tests) = (Tmux(&fleet), tests.to_str().unwrap());
    tmux.run(&[
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "40",
        "sh",
        "-c",
        script,
        tests,
    ])
    .exits(0);
    tmux.wait_for("There are no nodes yet");
    assert_eq!(tmux.modes(), "1 0");
    fleet.sh("touch crash");
    assert!(tmux.wait_for("ended with 101").contains("a planned crash"));
    assert_eq!(tmux.modes(), "0 1");
    fleet.sh("cmp before after");
}
