//! One suite for both stores: a folder, and a bucket on the server that `HOLDFAST_TEST_S3` names.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::harness::*;

/// Stands between the node and the S3 server, to count and to throttle.
#[derive(Default)]
struct Gate {
    throttling: AtomicBool,
    requests: AtomicU64,
    bytes: AtomicU64,
}

impl Gate {
    fn pass(&self, mut node: TcpStream, server: &str) -> std::io::Result<()> {
        if self.throttling.load(Relaxed) {
            let _ = node.read(&mut [0; 8192]);
            return node.write_all(
                b"HTTP/1.1 503 Slow Down\r\nContent-Length: 0\r\nConnection: close\r\n\r\n",
            );
        }
        // The server closes each connection after one request.
        self.requests.fetch_add(1, Relaxed);
        let mut server = TcpStream::connect(server)?;
        let (mut from, mut to) = (node.try_clone()?, server.try_clone()?);
        std::thread::spawn(move || {
            (
                std::io::copy(&mut from, &mut to),
                to.shutdown(Shutdown::Write),
            )
        });
        self.bytes
            .fetch_add(std::io::copy(&mut server, &mut node)?, Relaxed);
        node.shutdown(Shutdown::Both)
    }
}

struct Store {
    fleet: Fleet,
    flags: String,
    /// The bucket's URL, and the gate before it.
    bucket: Option<(String, Arc<Gate>)>,
}

impl Store {
    fn folder() -> Store {
        Store {
            fleet: Fleet::new(1),
            flags: String::new(),
            bucket: None,
        }
    }

    fn bucket() -> Store {
        let (server, mut fleet) = (
            std::env::var("HOLDFAST_TEST_S3").expect("HOST:PORT of an S3 server"),
            Fleet::new(0),
        );
        let (listener, gate, name) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<Gate>::default(),
            fleet.owner[..20].to_owned(),
        );
        fleet.environment = vec![
            (
                "AWS_ENDPOINT_URL",
                format!("http://{}", listener.local_addr().unwrap()),
            ),
            ("AWS_ACCESS_KEY_ID", "test".into()),
            ("AWS_SECRET_ACCESS_KEY", "s3cret".into()),
            ("AWS_REGION", "us-east-1".into()),
        ];
        let mut store = Store {
            fleet,
            flags: format!("--store s3://{name}/prefix"),
            bucket: Some((format!("http://{server}/{name}"), gate.clone())),
        };
        std::thread::spawn(move || {
            for node in listener.incoming().flatten() {
                let (gate, server) = (gate.clone(), server.clone());
                std::thread::spawn(move || gate.pass(node, &server));
            }
        });
        store.request("-X PUT", "");
        store.fleet.add("a", &store.flags);
        store
    }

    fn request(&self, options: &str, key: &str) -> String {
        let url = &self.bucket.as_ref().unwrap().0;
        self.fleet
            .sh(&format!(
                "curl -fsS --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 -u test:s3cret -H \
                 'Content-Type: application/octet-stream' {options} '{url}{key}'"
            ))
            .out
    }

    /// All parts of replicas, and all uploads that are not finished.
    fn objects(&self) -> Vec<String> {
        if self.bucket.is_none() {
            return self
                .fleet
                .sh("find a -mindepth 3 -type f -not -path 'a/records/*'")
                .out
                .lines()
                .map(str::to_owned)
                .collect();
        }
        let listing = self.request("", "?prefix=prefix/replicas") + &self.request("", "?uploads=");
        listing
            .split("<Key>")
            .skip(1)
            .map(|rest| format!("/{}", rest.split('<').next().unwrap()))
            .collect()
    }

    /// Changes a part of the only replica with a command that is given a file; if that goes, so does the part.
    fn change(&self, part: &str, command: &str) {
        let object = self
            .objects()
            .into_iter()
            .find(|object| object.ends_with(part))
            .unwrap();
        if self.bucket.is_none() {
            return drop(self.fleet.sh(&format!("{command}{object}")));
        }
        self.request("-o part", &object);
        self.fleet.sh(&format!("{command}part"));
        self.request(
            if self.fleet.path("part").exists() {
                "-X PUT --data-binary @part"
            } else {
                "-X DELETE"
            },
            &object,
        );
    }

    fn set_away(&self, away: bool) {
        match &self.bucket {
            Some((_, gate)) => gate.throttling.store(away, Relaxed),
            None => drop(self.fleet.sh(if away { "mv a gone" } else { "mv gone a" })),
        }
    }
}

fn replicas_come_back_and_go_away(mut store: Store) {
    for (name, bytes, scheme) in [
        ("empty", 0, "sw"),
        ("small", 5000, "bjo"),
        ("parts", 17 * MIB + 1, "sw"),
    ] {
        store
            .fleet
            .store(name, bytes, &format!("--on a --scheme {scheme}"));
    }
    store.fleet.start("a", &store.flags);
    store.fleet.recover();
    for name in ["empty", "small", "parts"] {
        assert_eq!(store.fleet.restores(name, "")["method"], "download");
        store.fleet.ok(&format!("rm {name}"));
    }
    assert_eq!(store.objects(), [""; 0]);
}

fn damage_is_patched_and_a_missing_part_is_loss(store: Store) {
    let fleet = &store.fleet;
    fleet.store("file", MIB, "--on a");
    store.change("data", "truncate -s -5000 ");
    assert_eq!(fleet.restores("file", "")["method"], "decode");
    fleet.ok("repair").says("patched 2 blocks");
    assert_eq!(fleet.restores("file", "")["method"], "download");
    store.change("parity", "rm ");
    fleet.run("audit").exits(3).says("missing");
    fleet.ok("repair");
}

fn an_outage_is_no_loss(store: Store) {
    store.fleet.store("file", 5000, "--on a");
    store.set_away(true);
    let status = store.fleet.run("audit --json").exits(4).json();
    assert_eq!(
        (
            &status["replicas"][0]["state"],
            &status["replicas"][0]["failures"]
        ),
        (&"unreachable".into(), &0.into())
    );
    store.set_away(false);
    store.fleet.ok("audit");
}

fn what_a_cut_upload_leaves_goes_with_rm(mut store: Store) {
    noise(&store.fleet.path("file"), 64 * MIB);
    for kill_the_node in [true, false] {
        let mut put = store
            .fleet
            .spawn("put file --name file --on a --bandwidth 8MB/s");
        put.until(|| {
            store
                .objects()
                .iter()
                .any(|object| object.ends_with("data"))
        });
        if kill_the_node {
            store.fleet.start("a", &store.flags)
        } else {
            put.signal(rustix::process::Signal::INT)
        }
        assert_ne!(put.finish(), Some(0));
        store.fleet.ok("rm file");
        assert_eq!(store.objects(), [""; 0]);
    }
}

fn an_interrupted_upload_goes_on(mut store: Store) {
    noise(&store.fleet.path("repo/file"), 30 * MIB);
    store.fleet.sh("cp -a repo mirror");
    store
        .fleet
        .start("a", &format!("{} --export mirror=mirror", store.flags));
    let fleet = &store.fleet;
    let relay = Relay::before(fleet, "a");
    fleet.configure("pack_size = '1MiB'");

    // Its list of files must not end up in the replica that is made in its place.
    relay.kill_after(
        &mut fleet.command("adopt repo --name repo --at a:mirror"),
        20,
        || true,
    );
    let put = "put repo --name repo --on a";
    relay.kill_after(&mut fleet.command(put), 20, || true);

    // Some of the 20 may have been on their way.
    assert!(relay.count_parcels(|| drop(fleet.ok(put))) < 30);
    assert!(
        store
            .objects()
            .iter()
            .all(|object| !object.ends_with("mirror"))
    );
    assert_eq!(fleet.restores("repo", "")["method"], "download");
    fleet.ok("audit");
}

macro_rules! suite {
    ($($test:ident)*) => {
        mod folder {
            $(#[test]
            fn $test() {
                super::$test(super::Store::folder());
            })*
        }

        mod bucket {
            $(#[test]
            #[ignore = "needs an S3 server"]
            fn $test() {
                super::$test(super::Store::bucket());
            })*
        }
    };
}

suite! {
    replicas_come_back_and_go_away
    damage_is_patched_and_a_missing_part_is_loss
    an_outage_is_no_loss
    what_a_cut_upload_leaves_goes_with_rm
    an_interrupted_upload_goes_on
}

#[test]
#[ignore = "needs an S3 server"]
fn an_audit_reads_from_a_bucket_only_what_it_challenges() {
    let store = Store::bucket();
    store.fleet.store("file", 16 * MIB, "--on a");
    let gate = &store.bucket.as_ref().unwrap().1;
    let count = || [gate.requests.swap(0, Relaxed), gate.bytes.swap(0, Relaxed)];
    count();
    store.fleet.ok("audit");
    let ([requests, bytes], planned) = (
        count(),
        store.fleet.json("plan scheme sw --size 16MiB")["store_requests_per_round"]
            .as_u64()
            .unwrap(),
    );
    println!("{requests} requests of {planned} planned, and {bytes} bytes");
    assert!(
        requests <= planned
            && requests > planned * 95 / 100
            && bytes < 21 * 32 * BLOCK + requests * 1000
    );
}

#[test]
fn a_node_keeps_its_store_and_never_asks_for_keys_unbidden() {
    let mut fleet = Fleet::new(1);
    fleet.kill("a");
    let serve = |dir: &str| {
        format!(
            "env -i AWS_ENDPOINT_URL=http://127.0.0.1:1 $HOLDFAST serve --init --dir {dir} \
             --listen 127.0.0.1:0 --allow {} --store s3://b/p || true",
            fleet.owner
        )
    };
    fleet.sh(&serve("a")).says("same --store as before");
    fleet.sh(&serve("new")).says("--instance-credentials");
}
