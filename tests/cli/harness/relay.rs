//! A go-between with a node's key. It lets a test drop, refuse or hold up any request, so that a
//! command can be stopped, or overtaken, exactly between two of its steps.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Runtime;
use wire::{Channel, Client, Dialer, Error, Farewell, Reason, Reply, Request, limits};

use super::{Fleet, Process, Ran, free_address};

const DEADLINE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    /// The node has not seen the request yet.
    Before,
    /// The node has carried it out, and the owner does not know.
    After,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Pass,
    Deny(Reason),
    /// Ends the whole connection.
    HangUp,
}

/// It may block.
type Hook = Arc<dyn Fn(&Request, Moment) -> Verdict + Send + Sync>;

pub struct Relay {
    /// The node's, with the relay's address.
    pub ticket: String,
    hook: Arc<Mutex<Hook>>,
    runtime: Option<Runtime>,
}

/// As the first release, which knew no records, listed no mirrors and resumed no uploads.
pub fn first_release(request: &Request, _: Moment) -> Verdict {
    match request {
        Request::Records { .. }
        | Request::Record { .. }
        | Request::AddRecord { .. }
        | Request::RemoveRecord { .. }
        | Request::MirrorFiles { .. }
        | Request::Resume(_)
        | Request::Discard { .. }
        | Request::Checkup
        | Request::ReadFile { .. } => Verdict::Deny(Reason::Invalid),
        _ => Verdict::Pass,
    }
}

impl Relay {
    /// Stands before a node, and has the home in use go through it.
    pub fn before(fleet: &Fleet, node: &str) -> Relay {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let owner = fleet.identity(&format!("{}/key", fleet.home));
        let dialer = Arc::new(Dialer::new(&owner, runtime.handle().clone(), DEADLINE));
        let client = Arc::new(Client::new(
            dialer,
            fleet.nodes[node].ticket.parse().unwrap(),
        ));

        let identity = fleet.identity(&format!("{node}/node.key"));
        let address = free_address();
        let listener =
            runtime.block_on(async { wire::listen(&identity, address.parse().unwrap()) });
        let endpoint = listener.unwrap().endpoint;

        let hook = Arc::new(Mutex::new(Arc::new(|_: &Request, _| Verdict::Pass) as Hook));
        let current = hook.clone();
        runtime.spawn(async move {
            while let Some(incoming) = endpoint.accept().await {
                let (client, current) = (client.clone(), current.clone());
                tokio::spawn(async move {
                    let Ok(connection) = incoming.await else {
                        return;
                    };
                    while let Ok(streams) = connection.accept_bi().await {
                        let hook = current.lock().unwrap().clone();
                        let (client, connection) = (client.clone(), connection.clone());
                        tokio::spawn(async move {
                            let mut owner = Channel::new(streams, DEADLINE);
                            match forward(&client, &hook, &mut owner).await {
                                Ok(()) => owner.drain(),
                                Err(Error::Denied(denial)) => {
                                    let _ = owner.send(&Reply::Denied(denial), Vec::new()).await;
                                }
                                Err(Error::Unreachable(_)) => Farewell::Done.close(&connection),
                                Err(_) => {}
                            }
                        });
                    }
                });
            }
        });

        fleet.ok(&format!("node set-address {node} {address}"));
        Relay {
            ticket: format!("{}@{address}", identity.id()),
            hook,
            runtime: Some(runtime),
        }
    }

    pub fn set(&self, hook: impl Fn(&Request, Moment) -> Verdict + Send + Sync + 'static) {
        *self.hook.lock().unwrap() = Arc::new(hook);
    }

    /// Makes the node unreachable, with no time-out to wait for.
    pub fn cut(&self) {
        self.set(|_, _| Verdict::HangUp);
    }

    /// Runs a command, and holds up the first of its requests that `is_it` while `meanwhile` runs.
    #[track_caller]
    pub fn overtake(
        &self,
        command: &mut Command,
        is_it: impl Fn(&Request, Moment) -> bool + Send + Sync + 'static,
        meanwhile: impl FnOnce(&mut Process),
    ) -> Ran {
        let (reached, arrivals) = channel();
        let reached = Mutex::new(Some(reached));
        self.set(move |request, moment| {
            let first = reached.lock().unwrap().take_if(|_| is_it(request, moment));
            if let Some(reached) = first {
                let (hold, released) = channel::<()>();
                reached.send(hold).unwrap();
                let _ = released.recv();
            }
            Verdict::Pass
        });

        let mut process = Process::spawn(command);
        let hold = arrivals
            .recv_timeout(DEADLINE)
            .expect("that request never came");
        meanwhile(&mut process);
        drop(hold);
        Ran {
            code: process.finish(),
            out: process.said.join("\n"),
            err: String::new(),
        }
    }

    /// Kills a command that has sent just so many `parcels`, once they `have_arrived`.
    #[track_caller]
    pub fn kill_after(&self, command: &mut Command, parcels: u64, have_arrived: impl Fn() -> bool) {
        let (reached, arrivals) = channel();
        let (_hold, released) = channel::<()>();
        let released = Mutex::new(released);
        let seen = AtomicU64::new(0);
        self.set(move |request, _| {
            if *request != Request::Parcel || seen.fetch_add(1, Relaxed) < parcels {
                return Verdict::Pass;
            }
            let _ = reached.send(());
            let _ = released.lock().unwrap().recv();
            Verdict::HangUp
        });

        let mut process = Process::spawn(command);
        arrivals
            .recv_timeout(DEADLINE)
            .expect("that parcel never came");
        process.until(have_arrived);
        drop(process);
        self.mend();
    }

    /// Of the uploads that can be resumed, one at a time.
    pub fn count_parcels(&self, work: impl FnOnce()) -> u64 {
        let count = Arc::new(AtomicU64::new(0));
        let counter = count.clone();
        let counts = AtomicBool::new(false);
        self.set(move |request, _| {
            match request {
                Request::Resume(_) => counts.store(true, Relaxed),
                Request::Upload(_) => counts.store(false, Relaxed),
                Request::Parcel if counts.load(Relaxed) => drop(counter.fetch_add(1, Relaxed)),
                _ => {}
            }
            Verdict::Pass
        });

        work();
        count.load(Relaxed)
    }

    pub fn mend(&self) {
        self.set(|_, _| Verdict::Pass);
    }
}

impl Drop for Relay {
    /// A hook may still be blocking.
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn consult(hook: &Hook, request: &Request, moment: Moment) -> Result<(), Error> {
    let (hook, request) = (hook.clone(), request.clone());
    match tokio::task::spawn_blocking(move || hook(&request, moment)).await {
        Ok(Verdict::Pass) => Ok(()),
        Ok(Verdict::Deny(reason)) => Err(Error::Denied(reason.into())),
        Ok(Verdict::HangUp) | Err(_) => Err(Error::Unreachable("cut".into())),
    }
}

async fn frame(owner: &mut Channel) -> Result<(Request, Vec<u8>), Error> {
    let (request, length) = owner.head(limits::REQUEST_HEAD).await?;
    Ok((request, owner.body(length, limits::BODY).await?))
}

async fn forward(client: &Client, hook: &Hook, owner: &mut Channel) -> Result<(), Error> {
    let (request, body) = frame(owner).await?;
    consult(hook, &request, Moment::Before).await?;
    let (mut node, reply, body) = client
        .open(&request, body.into(), DEADLINE, limits::BODY)
        .await?;
    consult(hook, &request, Moment::After).await?;
    owner.send(&reply, body).await?;

    match request {
        Request::Read { ranges, .. } => {
            for _ in 1..ranges.len() {
                let (reply, body) = node.reply(limits::BODY).await?;
                owner.send(&reply, body).await?;
            }
        }
        _ if request.is_followed_by_more() => {
            let manifest = loop {
                match frame(owner).await? {
                    (Request::Commit, manifest) => break manifest,
                    (request, body) => {
                        consult(hook, &request, Moment::Before).await?;
                        node.send(&request, body).await?;
                        if matches!(request, Request::ProveHeld { .. }) {
                            let (reply, body) = node.reply(0).await?;
                            owner.send(&reply, body).await?;
                        }
                    }
                }
            };
            consult(hook, &Request::Commit, Moment::Before).await?;
            node.send(&Request::Commit, manifest).await?;
            let (reply, body) = node.reply(0).await?;
            consult(hook, &Request::Commit, Moment::After).await?;
            owner.send(&reply, body).await?;
        }
        _ => {}
    }
    node.drain();
    Ok(())
}
