//! Peers that break the protocol, played by the test over the real transport.

use std::sync::Arc;
use std::time::Duration;

use por::{Basis, Challenge, Key, Shape};
use tokio::runtime::Runtime;
use wire::{Channel, Client, Denial, Dialer, Id, Identity, Reason, Reply, Request, Target, limits};

use crate::harness::*;

const DEADLINE: Duration = Duration::from_secs(60);

struct Caller {
    client: Client,
    dialer: Arc<Dialer>,
    runtime: Runtime,
}

impl Caller {
    fn new(fleet: &Fleet, identity: &Identity) -> Caller {
        let runtime = Runtime::new().unwrap();
        let dialer = Arc::new(Dialer::new(identity, runtime.handle().clone(), DEADLINE));
        Caller {
            client: Client::new(dialer.clone(), fleet.nodes["a"].ticket.parse().unwrap()),
            dialer,
            runtime,
        }
    }

    fn call(&self, request: Request, body: Vec<u8>) -> Result<Reply, Option<Reason>> {
        let reply =
            self.runtime.block_on(
                self.client
                    .call(&request, body.into(), DEADLINE, limits::BODY),
            );
        reply
            .map(|(reply, _)| reply)
            .map_err(|error| error.reason())
    }
}

/// The replica of a 1 MiB file on node a.
fn target(fleet: &Fleet, tag_bytes: u8) -> Target {
    let replica = fleet
        .replica("a")
        .file_name()
        .unwrap()
        .to_str()
        .unwrap()
        .parse()
        .unwrap();
    Target {
        replica,
        shape: Shape {
            data_blocks: 256,
            parity_blocks: 64,
            tag_bytes,
        },
    }
}

#[test]
fn no_owner_sees_or_touches_anothers_replicas() {
    let (mut fleet, other) = (Fleet::new(0), Identity::new(&Key::new([1; 32])));
    fleet.add("a", &format!("--allow {}", other.id()));
    fleet.store("file", MIB, "--on a");
    let (caller, target) = (Caller::new(&fleet, &other), target(&fleet, 16));
    let (replica, challenge) = (
        target.replica,
        Challenge {
            basis: Basis::Listed(vec![0]),
            nonce: 1,
        },
    );
    assert_eq!(
        caller.call(Request::List { after: None }, vec![]),
        Ok(Reply::Listing(vec![]))
    );
    for (request, body) in [
        (
            Request::Read {
                target,
                ranges: vec![(0, 1)],
                patches: 0,
            },
            0,
        ),
        (Request::Challenge { target, challenge }, 0),
        (Request::Manifest { replica, copy: 0 }, 0),
        (Request::AddManifest { replica }, 10),
        (
            Request::Patch {
                target,
                blocks: vec![0],
            },
            4112,
        ),
    ] {
        assert_eq!(
            caller.call(request, vec![0; body]),
            Err(Some(Reason::Missing))
        );
    }
    assert_eq!(
        caller.call(Request::Delete { replica }, vec![]),
        Ok(Reply::Done)
    );
    assert_eq!(fleet.restores("file", "")["method"], "download");
}

#[test]
fn a_stolen_key_cannot_destroy_data_on_an_append_only_node() {
    for (scheme, tag_bytes) in [("sw", 16), ("bjo", 0)] {
        let mut fleet = Fleet::new(0);
        fleet.add("a", "--append-only");
        fleet.store("file", MIB, &format!("--on a --scheme {scheme}"));
        let (thief, target) = (
            Caller::new(&fleet, &fleet.identity("home/key")),
            target(&fleet, tag_bytes),
        );
        assert_eq!(
            thief.call(
                Request::Delete {
                    replica: target.replica
                },
                vec![]
            ),
            Err(Some(Reason::AppendOnly))
        );
        assert_eq!(
            thief.call(Request::Upload(target), vec![]),
            Err(Some(Reason::Invalid))
        );
        for first in [0, 160, 0] {
            let patch = Request::Patch {
                target,
                blocks: (first..first + 160).collect(),
            };
            assert_eq!(
                thief.call(patch, vec![7; 160 * target.shape.unit()]),
                Ok(Reply::Done)
            );
        }
        fleet.restores("file", "");
    }
}

#[test]
fn a_client_past_the_limits_is_refused_and_harms_nobody() {
    let fleet = Fleet::new(1);
    fleet.store("file", MIB, "--on a");
    let (caller, target) = (
        Caller::new(&fleet, &fleet.identity("home/key")),
        target(&fleet, 16),
    );
    let huge = Target {
        replica: Id([1; 16]),
        shape: Shape {
            data_blocks: u32::MAX,
            parity_blocks: u32::MAX,
            tag_bytes: 255,
        },
    };
    let challenge = |basis: Basis, nonce: u128| Request::Challenge {
        target,
        challenge: Challenge { basis, nonce },
    };
    for request in [
        challenge(Basis::Listed(vec![0; 1025]), 0),
        challenge(Basis::Listed(vec![320]), 0),
        challenge(Basis::Listed(vec![0; 100_000]), 0),
        challenge(
            Basis::Span {
                first: u32::MAX,
                count: u32::MAX,
            },
            0,
        ),
        challenge(
            Basis::Set {
                code: 2,
                seed: por::Seed([0; 32]),
                start: 0,
            },
            4096,
        ),
        challenge(
            Basis::Set {
                code: 99,
                seed: por::Seed([0; 32]),
                start: 0,
            },
            0,
        ),
        Request::Read {
            target,
            ranges: vec![(0, 257)],
            patches: 0,
        },
        Request::Read {
            target,
            ranges: vec![(0, 1); 1025],
            patches: 0,
        },
        Request::Patch {
            target,
            blocks: vec![1, 2],
        },
        Request::Upload(huge),
        Request::Commit,
    ] {
        assert_eq!(
            caller.call(request.clone(), vec![]),
            Err(Some(Reason::Invalid)),
            "{request:.80?}"
        );
    }
    assert_eq!(
        caller.call(
            Request::AddManifest {
                replica: target.replica
            },
            vec![0; limits::BODY + 1]
        ),
        Err(Some(Reason::Invalid))
    );
    caller.runtime.block_on(async {
        let mut uploads = Vec::new();
        for index in 0..40 {
            let upload = Request::Upload(Target {
                replica: Id([index; 16]),
                ..target
            });
            uploads.push(
                caller
                    .client
                    .open(&upload, Default::default(), DEADLINE, 0)
                    .await,
            );
        }
        assert_eq!(
            uploads
                .iter()
                .filter(|upload| upload
                    .as_ref()
                    .is_err_and(|error| error.reason() == Some(Reason::Busy)))
                .count(),
            8
        );
        let (mut noise, mut connections) = (stream(b"garbage"), Vec::new());
        for _ in 0..40 {
            let connection = caller.dialer.dial(caller.client.ticket()).await.unwrap();
            for length in [0, 3, 9, 100, 5000] {
                let Ok((mut send, mut receive)) = connection.open_bi().await else {
                    break;
                };
                let _ = send
                    .write_all(
                        &[
                            &(length as u32).to_le_bytes()[..],
                            &[0; 4],
                            &noise.bytes(length),
                        ]
                        .concat(),
                    )
                    .await;
                let _ = (send.finish(), receive.read_to_end(1 << 20).await);
            }
            connections.push(connection);
        }
        assert_eq!(
            connections
                .iter()
                .filter(|connection| connection.close_reason().is_some())
                .count(),
            9
        );
        connections
            .iter()
            .for_each(|connection| wire::Farewell::Done.close(connection));
    });
    fleet.ok("audit");
    assert!(fleet.nodes["a"].process.as_ref().unwrap().peak_memory() < 256 * MIB);
}

#[test]
fn a_node_that_takes_challenges_is_extracted_from_whatever_its_excuse() {
    for excuse in [Reason::Busy, Reason::Unavailable, Reason::Missing] {
        let mut fleet = Fleet::new(1);
        fleet.store("file", MIB, "--on a");
        // A go-between with the node's key passes challenges on, and nothing else.
        let (caller, address) = (
            Caller::new(&fleet, &fleet.identity("home/key")),
            free_address(),
        );
        let endpoint = caller.runtime.block_on(async {
            wire::listen(&fleet.identity("a/node.key"), address.parse().unwrap())
        });
        let (endpoint, client) = (endpoint.unwrap().endpoint, Arc::new(caller.client));
        caller.runtime.spawn(async move {
            while let Ok(connection) = endpoint.accept().await.unwrap().await {
                while let Ok(streams) = connection.accept_bi().await {
                    let mut channel = Channel::new(streams, DEADLINE);
                    let Ok((request, _)) = channel.head(limits::REQUEST_HEAD).await else {
                        continue;
                    };
                    let (reply, body) = match request {
                        Request::Read { .. } => (Reply::Denied(excuse.into()), Vec::new()),
                        request => client
                            .call(&request, Default::default(), DEADLINE, limits::BODY)
                            .await
                            .unwrap(),
                    };
                    let _ = channel.send(&reply, body).await;
                }
            }
        });
        fleet.ok(&format!("node set-address a {address}"));
        assert_eq!(fleet.restores("file", "")["method"], "extract");
        fleet.kill("a");
    }
}

/// Takes the place of node a, and sends `start` and then `filler`, without end, for every request.
fn impersonate(fleet: &mut Fleet, start: Vec<u8>, filler: Vec<u8>, pause: Duration) -> Runtime {
    fleet.kill("a");
    let runtime = Runtime::new().unwrap();
    let endpoint = runtime.block_on(async {
        wire::listen(
            &fleet.identity("a/node.key"),
            fleet.nodes["a"].address.parse().unwrap(),
        )
    });
    let (endpoint, script) = (endpoint.unwrap().endpoint, Arc::new((start, filler)));
    runtime.spawn(async move {
        while let Some(incoming) = endpoint.accept().await {
            let (script, Ok(connection)) = (script.clone(), incoming.await) else {
                continue;
            };
            tokio::spawn(async move {
                while let Ok((mut send, receive)) = connection.accept_bi().await {
                    let script = script.clone();
                    tokio::spawn(async move {
                        let mut sent = send.write_all(&script.0).await;
                        while sent.is_ok() && !script.1.is_empty() {
                            tokio::time::sleep(pause).await;
                            sent = send.write_all(&script.1).await;
                        }
                        drop(Channel::new((send, receive), DEADLINE));
                    });
                }
            });
        }
    });
    runtime
}

fn withstands(start: Vec<u8>, filler: Vec<u8>, pause: Duration) {
    let mut fleet = Fleet::new(2);
    fleet.store("file", 100_000, "");
    fleet.configure("deadline = '400ms'");
    let _node = impersonate(&mut fleet, start, filler, pause);
    let audit = fleet.run("audit --json");
    assert!(
        matches!(audit.code, Some(3 | 4)) && audit.json()["nodes"][0]["state"] != "healthy",
        "{audit:?}"
    );
    let get = fleet.run("get file out --from a");
    assert!(
        matches!(get.code, Some(3 | 4)) && !fleet.path("out").exists() && !get.err.contains('\x1b'),
        "{get:?}"
    );
    let mut auditor = fleet.auditor("--period 1s");
    fleet.until(&mut auditor, |status| {
        named(status, "nodes", "b")["challenges"].as_u64() > Some(63)
    });
    assert!(auditor.peak_memory() < 256 * MIB && !auditor.said.concat().contains('\x1b'));
}

#[test]
fn a_node_that_sends_garbage() {
    withstands(stream(b"garbage").bytes(5000), vec![], Duration::ZERO);
    withstands(
        wire::encode(
            &Reply::Denied(Denial::new(Reason::Unavailable, "\x1b[2J".repeat(3000))),
            0,
        ),
        vec![],
        Duration::ZERO,
    );
}

#[test]
fn a_node_that_sends_without_end() {
    withstands(
        wire::encode(&Reply::Done, u32::MAX as usize),
        vec![0; 1 << 16],
        Duration::ZERO,
    );
    let page = wire::encode(&Reply::Listing(vec![Id([1; 16]); 1000]), 0);
    withstands(page.clone(), page, Duration::ZERO);
}

#[test]
fn a_node_that_drips() {
    withstands(
        wire::encode(&Reply::Done, 4112),
        vec![0],
        Duration::from_millis(100),
    );
}
