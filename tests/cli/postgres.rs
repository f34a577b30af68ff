//! Several auditors on one catalog. Each test has a server of its own, which takes only TLS.

use std::collections::BTreeSet;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

const LEASE_MS: i64 = 4000;

fn name(auditor: &Process) -> String {
    format!(":{}", auditor.child.id())
}

fn holdings(status: &Value) -> Vec<u64> {
    let mut held = Vec::from_iter(
        list(&status["auditors"])
            .iter()
            .map(|auditor| auditor["nodes"].as_u64().unwrap()),
    );
    held.sort_unstable();
    held
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn a_catalog_moves_whole_and_the_old_one_closes() {
    let server = Database::start();
    let mut fleet = Fleet::new(2);
    for scheme in ["sw", "bjo", "sw-unconditional"] {
        fleet.store(scheme, 5000, &format!("--scheme {scheme}"));
    }
    fleet.ok("audit");
    let known = |fleet: &Fleet| {
        [
            fleet.json("status")["replicas"].take(),
            fleet.json("events"),
            fleet.json("ls"),
            fleet.json("report")["proofs"][0]["challenges"].take(),
        ]
    };
    let (before, url, auditor) = (known(&fleet), server.url(), fleet.auditor(""));
    fleet
        .run(&format!("move-catalog {url}"))
        .exits(1)
        .says("at work");
    drop(auditor);
    let refused = fleet
        .run(&format!("move-catalog {}", url.replace("s3cret", "wr0ng")))
        .exits(1)
        .says("password authentication failed");
    assert!(!refused.err.contains("wr0ng"));
    let events = fleet.json("events");
    fleet.ok(&format!("move-catalog {url}"));
    fleet.run("audit").exits(1).says("was moved to PostgreSQL");

    let authority = |file: &str| {
        format!(
            "catalog = \"{url}?sslmode=verify-full&sslrootcert={}\"",
            server.dir.path().join(file).display()
        )
    };
    fleet.configure(&authority("ca.pem"));
    let after = known(&fleet);
    assert_eq!(
        (&after[1], &after[2..], &after[0][1]["answers_left"]),
        (&events, &before[2..], &before[0][1]["answers_left"])
    );
    fleet.ok("audit");
    fleet.restores("bjo", "");
    fleet.configure(&authority("server.key"));
    fleet
        .run("status")
        .exits(1)
        .says("cannot read a certificate");
    let stranger = Database::start();
    fleet.configure(&authority(
        stranger.dir.path().join("ca.pem").to_str().unwrap(),
    ));
    fleet.run("status").exits(1).says("certificate");

    fleet.environment = vec![("HOLDFAST_CATALOG", stranger.url())];
    fleet.run("status").exits(1).says("holds no catalog");
    (fleet.home, fleet.environment) = ("other".into(), vec![("HOLDFAST_CATALOG", url)]);
    fleet.run("init").exits(1).says("belongs to another owner");
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn three_auditors_outlive_a_kill_a_freeze_and_a_restart_of_the_database() {
    let server = Database::start();
    let mut fleet = Fleet::without_home();
    fleet.environment = vec![("HOLDFAST_CATALOG", server.url())];
    fleet.owner = fleet.json("init")["owner"].as_str().unwrap().into();
    fleet.configure(&format!(
        "lease = \"{LEASE_MS}ms\"\nperiod = \"2s\"\ngrace = \"1h\"\nanswers = 50000\nlambda = 1e-2"
    ));
    ["a", "b", "c", "d", "e", "f"]
        .iter()
        .for_each(|node| fleet.add(node, ""));
    fleet.store("only", 8 * MIB, "--on a");
    fleet.store("all", 5000, "--on a,b,c,d,e,f --copies 5 --scheme bjo");
    // The database itself records every change of evidence, and who made it.
    server.ask(
        "CREATE TABLE trail (step bigserial, replica text, evidence jsonb, time bigint);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO trail (replica, evidence, time)
            VALUES (NEW.id, NEW.evidence::jsonb, extract(epoch FROM now()) * 1000); RETURN NEW; \
         END $$;
        CREATE TRIGGER note AFTER UPDATE ON replicas FOR EACH ROW EXECUTE FUNCTION note()",
    );
    let metrics = free_address();
    let mut auditors = vec![fleet.auditor(""), fleet.auditor(""), fleet.auditor("")];
    fleet.until(&mut auditors[0], |status| {
        holdings(status) == [2, 2, 2] && all_safe(status)
    });
    // The longest that a replica which has been there throughout went unaudited after `since`.
    let audited_again = |auditor: &mut Process, since: i64| {
        let query = format!(
            "SELECT max(coalesce((SELECT min(time) FROM trail WHERE replica = id AND time > \
             {since} + {LEASE_MS} / 2), 1e15)) FROM replicas WHERE id IN (SELECT replica FROM \
             trail WHERE time < {since})"
        );
        auditor.until(|| server.ask(&query) != "1000000000000000");
        let gap = server.ask(&query).parse::<i64>().unwrap() - since;
        println!("every replica was audited again within {gap} ms");
        assert!(gap <= 2 * LEASE_MS);
    };

    fleet.start(
        "a",
        "--fault no-download --fault lie=0.4 --fault delay=300ms",
    );
    let extracting = "SELECT name FROM incidents JOIN workers ON worker = workers.id WHERE record \
                      LIKE '%\"step\":\"extract\"%' AND record LIKE '%\"only\"%'";
    let mut extractor = String::new();
    auditors[0].until(|| {
        extractor = server.ask(extracting);
        !extractor.is_empty()
    });
    auditors.retain(|auditor| !extractor.ends_with(&name(auditor)));
    audited_again(&mut auditors[0], server.now());
    fleet.until(&mut auditors[0], |status| {
        holdings(status) == [3, 3] && all_safe(status) && !holders(status).contains('a')
    });
    assert_eq!(fleet.restores("only", "")["method"], "download");

    auditors.push(fleet.auditor(&format!("--metrics {metrics}")));
    fleet.until(&mut auditors[0], |status| holdings(status) == [2, 2, 2]);
    let frozen = server.ask(&format!(
        "SELECT id FROM workers WHERE name LIKE '%{}'",
        name(&auditors[2])
    ));
    auditors[2].signal(Signal::STOP);
    audited_again(&mut auditors[0], server.now());
    fleet.until(&mut auditors[0], |status| holdings(status) == [3, 3]);
    auditors[2].signal(Signal::CONT);
    auditors[2].wait_for("lease ran out");
    fleet.until(&mut auditors[0], |status| holdings(status) == [2, 2, 2]);
    assert_eq!(
        server.ask(&format!(
            "SELECT count(*) FROM workers WHERE id = '{frozen}'"
        )),
        "0"
    );
    assert_eq!(
        crate::monitoring::fetch(&metrics, "/metrics")
            .matches("holdfast_auditor_nodes{")
            .count(),
        3
    );

    server.control("restart").exits(0);
    audited_again(&mut auditors[0], server.now());
    let status = fleet.until(&mut auditors[0], |status| {
        holdings(status) == [2, 2, 2] && all_safe(status)
    });

    let none = |what: &str, query: &str| {
        assert_eq!(
            server.ask(&format!("SELECT count(*) FROM ({query}) AS found")),
            "0",
            "{what}"
        )
    };
    let drawn = "FROM trail, jsonb_array_elements(evidence->'open') AS open";
    assert!(
        server
            .ask(&format!("SELECT count(*) {drawn} WHERE open ? 'expected'"))
            .parse::<u64>()
            .unwrap()
            > 1000
    );
    none(
        "a challenge was used twice",
        &format!(
            "SELECT 1 {drawn} GROUP BY open->'batch', open->'index' HAVING count(DISTINCT \
             (replica, open->'serial')) > 1"
        ),
    );
    none(
        "evidence was counted twice",
        "SELECT 1 FROM trail WHERE (evidence->'total'->'challenges')::int + \
         jsonb_array_length(evidence->'open') > (evidence->'drawn')::int",
    );
    none(
        "a write was lost",
        "SELECT 1 FROM (SELECT evidence->'drawn' AS now, lag(evidence->'drawn') OVER (PARTITION \
         BY replica ORDER BY step) AS before FROM trail) AS pairs WHERE now < before",
    );
    let events = fleet.json("events --limit 100000");
    let placed = list(&events["events"]).iter().filter(|event| {
        event["archive"] == "only"
            && event["message"]
                .as_str()
                .unwrap()
                .contains("placed a new replica")
    });
    assert_eq!(
        (
            placed.count(),
            fleet
                .nodes
                .keys()
                .map(|node| fleet.replicas(node).len())
                .sum::<usize>()
        ),
        (1, 6)
    );
    assert_eq!(
        BTreeSet::from_iter(
            list(&status["nodes"])
                .iter()
                .filter(|node| node["state"] == "failed")
                .map(|node| node["name"].as_str())
        ),
        [Some("a")].into()
    );
    assert!(
        auditors
            .iter()
            .all(|auditor| !auditor.said.concat().contains("s3cret"))
    );
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn past_its_lease_a_process_writes_nothing() {
    let server = Database::start();
    let fleet = Fleet::new(1);
    fleet.store("file", 5000, "--on a --scheme bjo");
    fleet.ok(&format!("move-catalog {}", server.url()));
    fleet.configure(&format!("catalog = \"{}\"\nlease = \"2s\"", server.url()));
    let mut auditor = fleet.auditor("--period 1s");
    auditor.wait_for("is certified");
    auditor.signal(Signal::STOP);
    auditor.until(|| list(&fleet.status()["auditors"]).is_empty());
    // No other auditor has taken over, and this one cannot join again, so only the fence holds it back.
    server.ask("ALTER TABLE workers ADD CHECK (false) NOT VALID");
    let everything = "SELECT evidence FROM replicas UNION ALL SELECT id FROM deleted UNION ALL \
                      SELECT record FROM rounds ORDER BY 1";
    let before = server.ask(everything);
    auditor.signal(Signal::CONT);
    auditor.wait_for("lease ran out");
    auditor.signal(Signal::TERM);
    assert_eq!(
        (auditor.finish(), server.ask(everything)),
        (Some(0), before)
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_put_that_was_killed_goes_on_once_its_lease_has_ended() {
    let server = Database::start();
    let mut fleet = Fleet::without_home();
    fleet.environment.push(("HOLDFAST_CATALOG", server.url()));
    fleet.owner = fleet.json("init")["owner"].as_str().unwrap().into();
    fleet.configure(&format!("lease = '{LEASE_MS}ms'"));
    fleet.add("a", "");
    noise(&fleet.path("file"), 6 * MIB);

    let relay = Relay::before(&fleet, "a");
    let put = "put file --name file --on a --scheme sw-unconditional";
    let is_kept = || bytes_below(&fleet.path("a/incoming")) >= 4 * MIB;
    relay.kill_after(&mut fleet.command(put), 4, is_kept);

    assert_eq!(relay.count_parcels(|| drop(fleet.ok(put))), 3);
    fleet.ok("audit");
    fleet.restores("file", "");
}
