//! Metrics, alerts and reports.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

const HOSTILE: &str = "<b>x\"\\$(touch${IFS}owned)<!here>";

/// A web server that notes the path and the body of each request, or fails them all.
#[derive(Clone, Default)]
pub struct Receiver {
    taken: Arc<Mutex<Vec<(String, String)>>>,
    pub broken: Arc<AtomicBool>,
}

impl Receiver {
    pub fn listen(&self) -> String {
        let (listener, this) = (TcpListener::bind("127.0.0.1:0").unwrap(), self.clone());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let serve = move |stream: TcpStream| {
            let mut reader = BufReader::new(&stream);
            let head = Vec::from_iter(
                reader
                    .by_ref()
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty()),
            );
            let length = head
                .iter()
                .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
                .unwrap_or(0);
            let (body, broken) = (
                std::io::read_to_string(reader.take(length)).ok()?,
                this.broken.load(Relaxed),
            );
            this.taken
                .lock()
                .unwrap()
                .extend((!broken).then_some((head.first()?.split(' ').nth(1)?.to_owned(), body)));
            write!(
                &stream,
                "HTTP/1.1 {} x\r\nconnection: close\r\ncontent-length: 0\r\n\r\n",
                if broken { 500 } else { 200 }
            )
            .ok()
        };
        std::thread::spawn(move || listener.incoming().flatten().filter_map(serve).count());
        url
    }

    pub fn bodies(&self, path: &str) -> Vec<Value> {
        let taken = self.taken.lock().unwrap();
        taken
            .iter()
            .filter(|(to, _)| to == path)
            .map(|(_, body)| serde_json::from_str(body).unwrap_or_default())
            .collect()
    }
}

/// The whole response.
pub fn fetch(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nhost: test\r\n\r\n").unwrap();
    std::io::read_to_string(stream).unwrap()
}

fn with_hostile_archive(nodes: usize) -> Fleet {
    let fleet = Fleet::new(nodes);
    noise(&fleet.path("file"), MIB);
    fleet.ok(&format!("put file --name {HOSTILE} --on a,b"));
    fleet.ok("audit");
    fleet
}

#[test]
fn an_alert_starts_and_clears_once_through_an_outage_of_its_receiver_and_a_restart() {
    let (fleet, receiver) = (with_hostile_archive(3), Receiver::default());
    let url = receiver.listen();
    fleet.configure(&format!(
        "[alerts]\nwebhook = '{url}/hook-s3cret'\nslack = ['{url}/slack']\nheartbeat = \
         '{url}/beat'\nheartbeat_every = '200ms'
        command = 'echo \"$HOLDFAST_ALERT_KIND $HOLDFAST_ALERT_STATUS\" >> kinds; cat >> alerts'"
    ));
    let mut auditor = fleet.auditor("");
    auditor.until(|| receiver.bodies("/beat").len() >= 2);
    receiver.broken.store(true, Relaxed);
    rot(&fleet.replica("a"), 0.1);
    fleet.ok(&format!("get {HOSTILE} out --from a"));
    auditor.wait_for("will be tried again");
    auditor.until(|| {
        std::fs::read_to_string(fleet.path("kinds")).is_ok_and(|kinds| kinds.contains("resolved"))
    });
    auditor.wait_for("will be tried again");
    auditor.signal(Signal::TERM);
    assert_eq!(auditor.finish(), Some(0));
    assert!(!auditor.said.concat().contains("s3cret"));
    receiver.broken.store(false, Relaxed);
    fleet.auditor("").until(|| {
        receiver.bodies("/hook-s3cret").len() >= 2 && receiver.bodies("/slack").len() >= 2
    });
    let alerts = receiver.bodies("/hook-s3cret");
    assert_eq!(
        Vec::from_iter(alerts.iter().map(|alert| &alert["status"])),
        ["firing", "resolved"]
    );
    assert_eq!(
        (&alerts[0]["id"], &alerts[0]["node"]),
        (&alerts[1]["id"], &"a".into())
    );
    let slack = receiver.bodies("/slack")[0]["text"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(
        slack.contains("&lt;!here&gt;") && !slack.contains('<'),
        "{slack}"
    );
    assert_eq!(
        fleet
            .sh("cat kinds; test ! -e owned; ! grep -q s3cret home/catalog.db")
            .out,
        "node-damaged firing\nnode-damaged resolved\n"
    );
}

/// The metrics of an auditor and of a node.
fn scrape(fleet: &mut Fleet) -> [String; 2] {
    let addresses = [free_address(), free_address()];
    fleet.start("a", &format!("--metrics {}", addresses[1]));
    let mut auditor = fleet.auditor(&format!("--metrics {} --log info", addresses[0]));
    auditor.until(|| TcpStream::connect(&addresses[0]).is_ok());
    fleet.ok("audit");
    let pages = addresses.clone().map(|address| {
        assert!(
            fetch(&address, "/health").starts_with("HTTP/1.1 200")
                && fetch(&address, "/x").starts_with("HTTP/1.1 404")
        );
        fetch(&address, "/metrics")
            .split_once("\r\n\r\n")
            .unwrap()
            .1
            .to_owned()
    });
    fleet.sh("mv a/store a/away");
    assert!(fetch(&addresses[1], "/health").starts_with("HTTP/1.1 503"));
    pages
}

#[test]
fn metrics_give_the_state_and_all_that_the_examples_ask_for() {
    let pages = scrape(&mut with_hostile_archive(2)).concat();
    for line in [
        "holdfast_all_proven 1",
        "holdfast_node_challenges{node=\"b\",provider=\"b\"} 42",
        "holdfast_served_challenges_total 21",
        r#"archive="<b>x\"\\$(touch"#,
    ] {
        assert!(pages.contains(line), "no {line} in\n{pages}");
    }
    let dashboard: Value =
        serde_json::from_str(include_str!("../../configs/grafana.json")).unwrap();
    let examples = format!(
        "{dashboard}{}",
        include_str!("../../configs/alert-rules.yml")
    );
    let names = Vec::from_iter(
        examples
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("holdfast_")),
    );
    assert!(
        names.len() > 15
            && names
                .iter()
                .all(|name| pages.contains(&format!("# TYPE {name} "))),
        "{names:?}"
    );
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_the_rules_and_the_dashboards_queries() {
    let mut fleet = with_hostile_archive(2);
    let [auditor, node] = scrape(&mut fleet);
    // promtool reads the older text format, where a counter's header carries the suffix too.
    let node = node
        .lines()
        .map(|line| match Vec::from_iter(line.splitn(4, ' '))[..] {
            ["#", kind, name, rest] if node.contains(&format!("\n{name}_total ")) => {
                format!("# {kind} {name}_total {rest}\n")
            }
            _ => format!("{line}\n"),
        });
    std::fs::write(fleet.path("metrics"), String::from_iter(node) + &auditor).unwrap();
    let dashboard: Value =
        serde_json::from_str(include_str!("../../configs/grafana.json")).unwrap();
    let rules = list(&dashboard["panels"]).iter().map(|panel| serde_json::json!({ "record": format!("p{}", panel["id"]), "expr": panel["targets"][0]["expr"] }));
    std::fs::write(
        fleet.path("queries"),
        serde_json::json!({ "groups": [{ "name": "g", "rules": Vec::from_iter(rules) }] })
            .to_string(),
    )
    .unwrap();
    fleet.sh(concat!(
        "promtool check metrics < metrics; promtool check rules queries ",
        env!("CARGO_MANIFEST_DIR"),
        "/configs/alert-rules.yml"
    ));
}

#[test]
#[ignore = "needs promtool"]
fn the_rules_fire_for_a_target_that_is_down_and_a_backup_that_has_stopped() {
    let fleet = Fleet::without_home();
    let series = |name: &str, values: &str| serde_json::json!({ "series": name, "values": values });
    let firing = |query: &str| serde_json::json!({ "expr": format!("count(ALERTS{{alertstate='firing',{query}}})"), "eval_time": "10m", "exp_samples": [{ "labels": "{}", "value": 1 }] });
    let test = serde_json::json!({
        "rule_files": [concat!(env!("CARGO_MANIFEST_DIR"), "/configs/alert-rules.yml")],
        "tests": [{
            "interval": "1m",
            "input_series": [
                series(r#"up{job="holdfast",instance="x"}"#, "1+0x10"),
                series(r#"up{job="holdfast-node",instance="a"}"#, "1 0+0x10"),
                series(r#"holdfast_store_available{instance="b"}"#, "1 0+0x10"),
                series(r#"holdfast_archive_stale{archive="work"}"#, "0 1+0x10"),
            ],
            "promql_expr_test": [firing("instance='a'"), firing("instance='b'"), firing("archive='work'")],
        }],
    });
    std::fs::write(fleet.path("test.json"), test.to_string()).unwrap();
    fleet.sh("promtool test rules test.json");
}

#[test]
fn a_node_whose_disk_hangs_says_so_before_a_scrape_gives_up() {
    let mut fleet = Fleet::new(0);
    let metrics = free_address();
    fleet.add("a", &format!("--metrics {metrics}"));

    fleet.sh("rm a/store; mkfifo a/store");
    assert!(fetch(&metrics, "/metrics").contains("holdfast_store_available 0"));
}

#[test]
fn the_report_tells_what_was_proven_and_what_was_not() {
    let fleet = with_hostile_archive(3);
    fleet.sh("rm a/replicas/*/*/data");
    fleet.run("audit").exits(3);
    fleet.ok("repair");
    fleet.store("unaudited", 10, "--on b");
    let report = fleet.json("report --out page.html");
    let rounds = list(&report["proofs"]).iter().map(|proof| {
        format!(
            "{} {} {}",
            proof["provider"], proof["rounds_certified"], proof["rounds_condemned"]
        )
    });
    assert_eq!(
        Vec::from_iter(rounds),
        ["\"a\" 1 1", "\"b\" 3 0", "\"c\" 1 0", "\"b\" 0 0"]
    );
    assert!((report["proofs"][1]["confidence"].as_f64().unwrap() - 0.999999).abs() < 1e-12);
    assert_eq!(
        (
            &report["incidents"][0]["outcome"],
            &report["incidents"][0]["node"]
        ),
        (&"resolved".into(), &"a".into())
    );
    let page = std::fs::read_to_string(fleet.path("page.html")).unwrap();
    assert!(
        page.contains("nothing proven")
            && page.contains("99.9999%")
            && page.matches("<svg").count() == 3
    );
    assert!(!page.contains("<b>x") && !page.contains("http") && !page.contains("<script"));
    let past = fleet.json("report --since 2020-01-01 --until 2020-12-31");
    assert!(
        list(&past["proofs"])
            .iter()
            .all(|proof| proof["rounds_certified"] == 0)
            && list(&past["incidents"]).is_empty()
    );
}
