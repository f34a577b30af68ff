//! Cubic, with a floor under its window.
//!
//! Cubic takes every lost packet for a full queue, so a long link that loses one in a hundred, as poor Wi-Fi
//! does, is left nearly empty. The floor is a little more than the link has just delivered in the time of its
//! shortest round trip. So it rises while no queue delays the packets, and sinks once one does or many are lost.
//! Beside a flow that fills the queue, Cubic is left to itself.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// The floor settles where round trips are this much longer than the shortest.
const RISE: f64 = 1.25;

/// More losses than this show a queue too short to be seen, or a policer.
const MOST_LOST: f64 = 0.03;
const FALL: f64 = 0.85;

pub(crate) struct LossTolerant;

struct Tolerant {
    cubic: Box<dyn Controller>,
    floor: u64,
    round: Round,
}

/// About one round trip.
#[derive(Clone, Copy)]
struct Round {
    began: Instant,
    delivered: u64,
    lost: u64,
    /// The sender had too little to send, so the link may do more.
    was_idle: bool,
}

impl Round {
    fn new(began: Instant) -> Round {
        Round {
            began,
            delivered: 0,
            lost: 0,
            was_idle: false,
        }
    }

    /// The floor that follows the `last`, if the round ends `now`.
    fn floor(&self, last: u64, now: Instant, shortest_trip: Duration) -> u64 {
        let rate = self.delivered as f64 / (now - self.began).as_secs_f64();
        let on_the_link = rate * shortest_trip.as_secs_f64();
        if self.lost as f64 > MOST_LOST * (self.delivered + self.lost) as f64 {
            return last.min((FALL * on_the_link) as u64);
        }

        let floor = (RISE * on_the_link) as u64;
        if self.was_idle {
            floor.max(last)
        } else {
            floor
        }
    }
}

impl ControllerFactory for LossTolerant {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Tolerant {
            cubic: Arc::new(CubicConfig::default()).build(now, mtu),
            floor: 0,
            round: Round::new(now),
        })
    }
}

impl Controller for Tolerant {
    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        if sent > self.round.began && now > self.round.began {
            self.floor = self.round.floor(self.floor, now, rtt.min());
            self.round = Round::new(now);
        }
        self.round.delivered += bytes;
        self.round.was_idle |= app_limited;
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    /// With no `lost_bytes`, a router has marked a packet.
    fn on_congestion_event(
        &mut self,
        now: Instant,
        sent: Instant,
        is_persistent: bool,
        lost_bytes: u64,
    ) {
        if is_persistent || lost_bytes == 0 {
            self.floor = 0;
            self.round = Round::new(now);
        }
        self.round.lost += lost_bytes;
        self.cubic
            .on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(self.floor)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Tolerant {
            cubic: self.cubic.clone_box(),
            ..*self
        })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: u64 = 100_000;

    /// After a round that took so many milliseconds, on a link of 50.
    fn floor_after(milliseconds: u64, lost: u64, was_idle: bool) -> u64 {
        let began = Instant::now();
        let round = Round {
            began,
            delivered: WINDOW - lost,
            lost,
            was_idle,
        };
        round.floor(
            WINDOW,
            began + Duration::from_millis(milliseconds),
            Duration::from_millis(50),
        )
    }

    #[test]
    fn the_floor_gives_way_to_a_queue_and_to_heavy_loss_and_to_nothing_less() {
        assert!(floor_after(50, 1000, false) > WINDOW);
        assert!(floor_after(70, 0, false) < WINDOW);
        assert!(floor_after(50, 5000, false) < WINDOW);
        assert_eq!(floor_after(5000, 0, true), WINDOW);
    }
}
