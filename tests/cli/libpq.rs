//! Holdfast reaches PostgreSQL as libpq does, and also through a pooler, after a failover and from afar.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use crate::harness::*;

fn fleet_on(url: &str) -> Fleet {
    let mut fleet = Fleet::without_home();
    let home = fleet.path("").display().to_string();
    fleet.environment = vec![("HOLDFAST_CATALOG", url.into()), ("HOME", home)];
    fleet.owner = fleet.json("init")["owner"].as_str().unwrap().into();
    fleet
}

/// Holdfast must succeed just if `psql` does.
#[track_caller]
fn connects(fleet: &Fleet, variables: &str, url: &str) -> bool {
    let succeeds = |line: String| {
        Ran::from(
            fleet
                .program("sh")
                .args(["-c", &format!("{variables} {line}")]),
        )
    };
    let ours = succeeds(format!("HOLDFAST_CATALOG='{url}' {BINARY} status"));
    let theirs = succeeds(format!("psql -w '{url}' -c ''"));

    assert_eq!(
        ours.code == Some(0),
        theirs.code == Some(0),
        "{variables} {url}\n{}\n{}",
        ours.err,
        theirs.err
    );
    assert!(!ours.err.contains("s3cret"));
    ours.code == Some(0)
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn each_setting_lets_in_what_it_does_for_psql() {
    let server = Database::start();
    let url = server.url();
    let fleet = fleet_on(&url);
    let (host, port) = server.address.split_once(':').unwrap();
    let dir = server.dir.path().display();

    fleet.sh(&format!(
        "cp {dir}/ca.* .; openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=authority -keyout other.key -out other.pem
        printf '[work]\nsslmode=verify-full\nsslrootcert=other.pem\n' > .pg_service.conf"
    ));
    for (variables, lets_in) in [
        ("PGSSLMODE=verify-full", false),
        ("PGSSLMODE=verify-full PGSSLROOTCERT=other.pem", false),
        ("PGSSLMODE=verify-full PGSSLROOTCERT=ca.pem", true),
        ("PGSSLMODE=require PGSSLROOTCERT=other.pem", false),
        ("PGSSLMODE=disable", false),
        ("PGSSLMODE=allow", true),
        ("PGSSLMODE=verify_full", false),
        ("PGSERVICE=work", false),
        ("PGTARGETSESSIONATTRS=standby", false),
        ("PGTARGETSESSIONATTRS=primary", true),
    ] {
        assert_eq!(connects(&fleet, variables, &url), lets_in, "{variables}");
    }
    let system = format!("HOLDFAST_CATALOG='{url}?sslrootcert=system' $HOLDFAST status");
    fleet.sh(&format!(
        "SSL_CERT_FILE=ca.pem {system}; if SSL_CERT_FILE=other.pem {system}; then false; fi"
    ));

    let misnamed = format!(
        "postgres://holdfast:s3cret@elsewhere:{port}/postgres?hostaddr={host}&sslrootcert=ca.pem&sslmode="
    );
    assert!(connects(&fleet, "", &format!("{misnamed}verify-ca")));
    assert!(!connects(&fleet, "", &format!("{misnamed}verify-full")));

    let bare = url.replace(":s3cret", "");
    fleet.sh(&format!("echo '{host}:*:*:holdfast:s3cret' > .pgpass"));
    assert!(!connects(&fleet, "", &bare));
    fleet.sh("chmod 600 .pgpass");
    assert!(connects(&fleet, "", &bare));
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn the_certificates_of_postgresqls_manual_work_for_both_ends() {
    let server = Database::start();
    let url = server.url();
    let fleet = fleet_on(&url);
    let host = server.address.split_once(':').unwrap().0;
    let dir = server.dir.path().display();
    let install = |name: &str| {
        fleet.sh(&format!(
            "cat {name}.pem > {dir}/server.pem; cat {name}.key > {dir}/server.key"
        ));
        server.control("restart").exits(0);
    };
    let trusts = |root: &str| {
        connects(
            &fleet,
            "PGSSLMODE=verify-full",
            &format!("{url}?sslrootcert={root}.pem"),
        )
    };

    fleet.sh(&format!(
        "cp {dir}/ca.* .; new='openssl req -new -newkey rsa:2048 -nodes'
        sign() {{ $new -subj /CN=$2 -keyout $1.key | openssl x509 -req -CA $3.pem -CAkey $3.key -out $1.pem $4; chmod 600 $1.key; }}
        $new -x509 -subj /CN={host} -keyout own.key -out own.pem
        $new -x509 -subj /CN=authority -keyout twin.key -out twin.pem
        echo basicConstraints=critical,CA:TRUE > authority
        sign middle middle ca '-extfile authority'; sign old {host} middle; cat middle.pem >> old.pem
        sign client holdfast ca; sign forged {host} client; cat client.pem >> forged.pem"
    ));
    install("own");
    assert_eq!([trusts("own"), trusts("ca")], [true, false]);
    install("forged");
    assert!(!trusts("ca"));
    install("old");
    assert_eq!([trusts("ca"), trusts("twin")], [true, false]);

    fleet.sh(&format!(
        "echo 'hostssl all all all cert' > {dir}/data/pg_hba.conf
        printf '%s\n' \"ssl_ca_file = '{dir}/ca.pem'\" \"ssl_max_protocol_version = 'TLSv1.2'\" >> {dir}/data/postgresql.conf"
    ));
    install("old");
    assert!(!connects(&fleet, "", &url));
    assert!(connects(
        &fleet,
        "PGSSLMODE=verify-full PGSSLROOTCERT=ca.pem",
        &format!("{url}?sslcert=client.pem&sslkey=client.key")
    ));
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn a_revocation_list_must_be_the_authoritys_own_and_in_force() {
    let server = Database::start();
    let url = server.url();
    let fleet = fleet_on(&url);
    let dir = server.dir.path().display();

    fleet.sh(&format!(
        "cp {dir}/ca.* .; openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=authority -keyout twin.key -out twin.pem
        printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n' > config
        touch index; echo 01 > number
        as() {{ who=$1; shift; openssl ca -config config -cert $who.pem -keyfile $who.key \"$@\"; }}
        as ca -gencrl -crldays 9 -out empty; as twin -gencrl -crldays 9 -out foreign
        as ca -gencrl -crl_lastupdate 200101000000Z -crl_nextupdate 200201000000Z -out expired
        as ca -revoke {dir}/server.pem; as ca -gencrl -crldays 9 -out revoking"
    ));
    let verified = "PGSSLMODE=verify-full PGSSLROOTCERT=ca.pem";
    let lets_in = ["empty", "foreign", "expired", "revoking"]
        .map(|list| connects(&fleet, &format!("{verified} PGSSLCRL={list}"), &url));
    assert_eq!(lets_in, [true, false, false, false]);
    assert!(!connects(
        &fleet,
        &format!("{verified} PGSSLCRLDIR=."),
        &url
    ));
}

#[test]
fn an_at_sign_among_the_options_shows_no_password() {
    for options in ["user=me@corp&password=s3cret", "password=my@s3cret"] {
        let mut fleet = Fleet::without_home();
        fleet.environment = vec![(
            "HOLDFAST_CATALOG",
            format!("postgres://127.0.0.1:1?{options}"),
        )];
        let ran = fleet.run("init");
        assert!(
            ran.err.contains("127.0.0.1") && !ran.err.contains("s3cret"),
            "{ran:?}"
        );
    }
}

#[test]
#[ignore = "needs root, PostgreSQL and PgBouncer"]
fn everything_works_through_a_pooler_of_transactions() {
    let server = Database::start();
    let address = free_address();
    let folder = server.dir.path();
    let settings = format!(
        "[databases]\npostgres = host={}\n[pgbouncer]\nlisten_addr = {}\nunix_socket_dir =\npool_mode = transaction\n\
         default_pool_size = 2\nserver_tls_sslmode = require\nauth_type = scram-sha-256\nauth_file = {}/users\n",
        server.address.replace(':', " port="),
        address.replace(':', "\nlisten_port = "),
        folder.display()
    );
    std::fs::write(folder.join("pooler.ini"), settings).unwrap();
    std::fs::write(folder.join("users"), r#""holdfast" "s3cret""#).unwrap();
    let mut pooler = Process::spawn(
        std::process::Command::new("/usr/sbin/pgbouncer")
            .args(["-u", "postgres"])
            .arg(folder.join("pooler.ini")),
    );
    pooler.wait_for("process up");

    let mut fleet = fleet_on(&server.url().replace(&server.address, &address));
    ["a", "b", "c"].iter().for_each(|node| fleet.add(node, ""));
    fleet.store("file", 5000, "--on a,b,c --copies 2");
    fleet.sh("rm $(ls */replicas/*/*/data | head -n 1)");

    let mut auditors = [fleet.auditor("--period 2s"), fleet.auditor("--period 2s")];
    auditors[0].wait_for("is condemned");
    fleet.until(&mut auditors[0], all_safe);
    fleet.restores("file", "");
}

/// A TCP relay that counts the round trips of those who call it, and can fall silent.
#[derive(Default)]
struct Way {
    is_silent: AtomicBool,
    round_trips: AtomicU64,
}

impl Way {
    fn before(self: &Arc<Way>, server: &str, delay: Duration) -> String {
        let address = free_address();
        let listener = TcpListener::bind(&address).unwrap();
        let way = self.clone();
        let server = server.to_owned();

        std::thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                let server = TcpStream::connect(&server).unwrap();
                let was_answered = Arc::new(AtomicBool::new(true));
                way.carry(&server, &caller, delay, was_answered.clone(), true);
                way.carry(&caller, &server, Duration::ZERO, was_answered, false);
            }
        });
        address
    }

    fn carry(
        self: &Arc<Way>,
        from: &TcpStream,
        to: &TcpStream,
        delay: Duration,
        was_answered: Arc<AtomicBool>,
        is_an_answer: bool,
    ) {
        let mut from = from.try_clone().unwrap();
        let mut to = to.try_clone().unwrap();
        let way = self.clone();
        to.set_nodelay(true).unwrap();
        let (sender, on_the_way) = channel();

        std::thread::spawn(move || {
            let mut buffer = [0; 1 << 16];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                let _ = sender.send((Instant::now() + delay, buffer[..count].to_vec()));
            }
        });
        std::thread::spawn(move || {
            for (due, bytes) in on_the_way
                .into_iter()
                .filter(|_| !way.is_silent.load(Relaxed))
            {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                let is_a_turn = was_answered.swap(is_an_answer, Relaxed) && !is_an_answer;
                way.round_trips.fetch_add(is_a_turn.into(), Relaxed);
                let _ = to.write_all(&bytes);
            }
            to.shutdown(std::net::Shutdown::Write)
        });
    }
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn an_auditor_keeps_its_lease_when_the_first_host_falls_silent() {
    let server = Database::start();
    let first = Arc::<Way>::default();
    let second = Arc::<Way>::default();
    let hosts = [&first, &second].map(|way| way.before(&server.address, Duration::ZERO));
    let mut fleet = fleet_on(&server.url().replace(&server.address, &hosts.join(",")));
    fleet.configure("lease = '12s'");
    fleet.add("a", "");
    fleet.store("file", 5000, "--on a");

    let mut auditor = fleet.auditor("--period 2s");
    auditor.wait_for("is certified");
    assert_eq!(second.round_trips.load(Relaxed), 0);
    let worker = server.ask("SELECT id FROM workers");

    first.is_silent.store(true, Relaxed);
    let past_the_lease = format!(
        "SELECT id FROM workers WHERE seen > {}",
        server.now() + 12_000
    );
    auditor.until(|| !server.ask(&past_the_lease).is_empty());
    assert_eq!(server.ask(&past_the_lease), worker);
    fleet.ok("audit");
}

#[test]
#[ignore = "needs root and PostgreSQL"]
fn an_audit_of_many_replicas_takes_few_round_trips_to_the_catalog() {
    let server = Database::start();
    let mut fleet = Fleet::in_memory(1);
    fleet.configure("volume_size = '64KiB'\nmerge_size = 'off'");
    fleet.store("file", 151 << 16, "--on a");
    fleet.ok(&format!("move-catalog {}", server.url()));

    let way = Arc::<Way>::default();
    let address = way.before(&server.address, Duration::from_millis(30));
    fleet.environment = vec![(
        "HOLDFAST_CATALOG",
        server.url().replace(&server.address, &address),
    )];
    assert!(list(&fleet.json("audit")["replicas"]).len() >= 151);

    let round_trips = way.round_trips.load(Relaxed);
    println!("{round_trips} round trips");
    assert!(round_trips < 300, "{round_trips}");
}
