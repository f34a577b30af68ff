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

pub enum Message {
    /// With the moment at which it was asked for, on both clocks.
    Fetched(Box<Model>, (Instant, Time)),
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
        let asked = (Instant::now(), Time::now());
        let wanted = wanted
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let _ = out.send(
            match feed.snapshot(&|name| wanted.get(name).copied().unwrap_or(0)) {
                Ok(snapshot) => Message::Fetched(Box::new(Model::new(snapshot)), asked),
                Err(error) => Message::Failed(error),
            },
        );
        if alive.recv_timeout(pause_after(asked.0.elapsed())) != Err(RecvTimeoutError::Timeout) {
            return;
        }
    }
}

impl Pump {
    pub fn start<'a>(scope: &'a Scope<'a, '_>, feed: &'a dyn Feed, out: Sender<Message>) -> Pump {
        let ((requests, queue), (_alive, alive)) = (channel::<Request>(), channel());
        let wanted = Arc::<Mutex<Wanted>>::default();
        let (shared, answers) = (wanted.clone(), out.clone());
        scope.spawn(move || fetch(feed, &shared, &out, &alive));
        scope.spawn(move || {
            for request in queue {
                let _ = answers.send(Message::Answered(match feed.order(&request.order) {
                    Ok(()) => request.done,
                    Err(error) => Notice::warning(format!("The order failed: {error}")),
                }));
            }
        });
        Pump {
            wanted,
            requests,
            _alive,
        }
    }

    pub fn want(&self, wanted: Wanted) {
        *self.wanted.lock().unwrap_or_else(PoisonError::into_inner) = wanted;
    }

    pub fn send(&self, request: Request) {
        let _ = self.requests.send(request);
    }
}
