//! Calls the feed on threads of its own, so that no key waits for the catalog.

use std::collections::BTreeMap;
use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::Scope;
use std::time::{Duration, Instant};

use snapshot::Time;

use crate::feed::Feed;
use crate::model::Model;
use crate::orders::{Notice, Request};

/// How many past rounds are on the screen, by node.
pub type Wanted = BTreeMap<String, u32>;

/// A moment on both clocks. One stands still while the machine sleeps, and the other can be set
/// back.
#[derive(Clone, Copy)]
pub struct Moment {
    monotonic: Instant,
    wall: Time,
}

impl Moment {
    pub fn now() -> Moment {
        Moment {
            monotonic: Instant::now(),
            wall: Time::now(),
        }
    }

    /// By the clock that says more.
    pub fn elapsed(self) -> Duration {
        self.monotonic.elapsed().max(Time::now().since(self.wall))
    }
}

pub enum Message {
    /// With the moment at which it was asked for.
    Fetched(Box<Model>, Moment),
    Failed(String),
    Answered(Notice),
    Input(io::Result<crossterm::event::Event>),
}

/// Its threads end when it is dropped.
pub struct Pump {
    wanted: Arc<Mutex<Wanted>>,
    requests: Sender<Request>,
    _alive: Sender<()>,
}

/// Fetching takes at most a quarter of a core, until that would let the data grow old.
pub fn pause_after(cost: Duration) -> Duration {
    (cost * 3).clamp(Duration::from_millis(200), Duration::from_secs(3))
}

fn fetch(feed: &dyn Feed, wanted: &Mutex<Wanted>, out: &Sender<Message>, alive: &Receiver<()>) {
    loop {
        let asked = Moment::now();
        let wanted = wanted
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();

        let message = match feed.snapshot(&|name| wanted.get(name).copied().unwrap_or(0)) {
            Ok(snapshot) => Message::Fetched(Box::new(Model::new(snapshot)), asked),
            Err(error) => Message::Failed(error),
        };
        let _ = out.send(message);

        let pause = pause_after(asked.monotonic.elapsed());
        if alive.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

fn pass_on_orders(feed: &dyn Feed, queue: Receiver<Request>, out: &Sender<Message>) {
    for request in queue {
        let notice = match feed.order(&request.order) {
            Ok(()) => request.done,
            Err(error) => Notice::warning(format!("The order failed: {error}")),
        };
        let _ = out.send(Message::Answered(notice));
    }
}

impl Pump {
    pub fn start<'a>(scope: &'a Scope<'a, '_>, feed: &'a dyn Feed, out: Sender<Message>) -> Pump {
        let (requests, queue) = channel();
        let (keep_alive, alive) = channel();
        let wanted = Arc::<Mutex<Wanted>>::default();

        let shared = wanted.clone();
        let answers = out.clone();
        scope.spawn(move || fetch(feed, &shared, &out, &alive));
        scope.spawn(move || pass_on_orders(feed, queue, &answers));

        Pump {
            wanted,
            requests,
            _alive: keep_alive,
        }
    }

    pub fn want(&self, wanted: Wanted) {
        *self.wanted.lock().unwrap_or_else(PoisonError::into_inner) = wanted;
    }

    pub fn send(&self, request: Request) {
        let _ = self.requests.send(request);
    }
}
