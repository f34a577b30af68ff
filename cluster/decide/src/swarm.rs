//! Which node to ask for which parcels, when several can give them.
//!
//! Parcels are dealt out in their stored order to whoever has room, so the choice follows the links' speeds and
//! tells nothing about the stripes. Each link gets about half a second's worth at a time. One that is idle also
//! takes over what a much slower one is holding up.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

/// The most that one request should take.
const TARGET: Duration = Duration::from_millis(500);

/// Parcels on their way from one node.
const MOST_IN_FLIGHT: usize = 32;

/// A link is much slower than another if it takes so many times as long.
const MUCH: u32 = 2;

/// Parcels and links go by their numbers. Times are since the start.
pub struct Swarm {
    links: Vec<Link>,
    /// Those from `first` on that have been asked for.
    open: VecDeque<Parcel>,
    first: usize,
    total: usize,
    /// How far beyond the `first` any is asked for.
    window: usize,
    /// How many links must each give a parcel of that number: one, or as many as there must be shares.
    needed: usize,
}

#[derive(Clone, Default)]
struct Link {
    in_flight: usize,
    allowed: usize,
    /// The time for one parcel, on average.
    pace: Option<Duration>,
    last_arrival: Duration,
    has_failed: bool,
}

#[derive(Default)]
struct Parcel {
    asked: Vec<Asked>,
    given_by: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Asked {
    link: usize,
    at: Duration,
}

/// One request.
#[derive(Clone, Debug, PartialEq)]
pub struct Errand {
    pub link: usize,
    pub parcels: Range<usize>,
}

impl Parcel {
    fn involves(&self, link: usize) -> bool {
        self.given_by.contains(&link) || self.asked.iter().any(|asked| asked.link == link)
    }
}

impl Swarm {
    pub fn new(links: usize, total: usize, needed: usize, window: usize) -> Swarm {
        let link = Link {
            allowed: 2,
            ..Link::default()
        };
        Swarm {
            links: vec![link; links],
            open: VecDeque::new(),
            first: 0,
            total,
            window,
            needed,
        }
    }

    pub fn is_done(&self) -> bool {
        self.first == self.total
    }

    /// Too few links are left.
    pub fn is_stuck(&self) -> bool {
        self.links.iter().filter(|link| !link.has_failed).count() < self.needed
    }

    /// The next request to make, if any is due. It counts as made.
    pub fn next_errand(&mut self, now: Duration) -> Option<Errand> {
        self.open
            .resize_with(self.window.min(self.total - self.first), Parcel::default);

        let mut links = (0..self.links.len()).filter(|&link| !self.links[link].has_failed);
        let fresh = links.clone().find_map(|link| self.fresh_errand(link));
        let errand = fresh.or_else(|| links.find_map(|link| self.takeover(link, now)))?;

        self.links[errand.link].in_flight += errand.parcels.len();
        for number in errand.parcels.clone() {
            self.open[number - self.first].asked.push(Asked {
                link: errand.link,
                at: now,
            });
        }
        Some(errand)
    }

    /// Two requests overlap, so that the link is never empty.
    fn fresh_errand(&self, link: usize) -> Option<Errand> {
        let Link {
            in_flight, allowed, ..
        } = self.links[link];
        let most = allowed.div_ceil(2);
        if in_flight + most > allowed {
            return None;
        }

        let is_wanted = |parcel: &Parcel| {
            parcel.asked.len() + parcel.given_by.len() < self.needed && !parcel.involves(link)
        };
        let start = self.open.iter().position(is_wanted)?;
        let count = self
            .open
            .range(start..)
            .take(most)
            .take_while(|parcel| is_wanted(parcel))
            .count();

        // A fast link would be asked for one parcel at a time as the window moves on.
        let is_cut_short = count < most && start + count == self.window && in_flight > 0;
        let start = self.first + start;
        (!is_cut_short).then_some(Errand {
            link,
            parcels: start..start + count,
        })
    }

    fn takeover(&self, link: usize, now: Duration) -> Option<Errand> {
        let idle = Some(&self.links[link]).filter(|idle| idle.in_flight == 0)?;
        let pace = idle.pace.unwrap_or(TARGET);

        let is_slow = |asked: &&Asked| {
            let other = &self.links[asked.link];
            let silence = now.saturating_sub(asked.at.max(other.last_arrival));
            silence.max(other.pace.unwrap_or_default()) > MUCH * pace
        };
        let is_held_up = |parcel: &Parcel| {
            let on_time = parcel.asked.len() - parcel.asked.iter().filter(is_slow).count();
            on_time + parcel.given_by.len() < self.needed && !parcel.involves(link)
        };

        let start = self.first + self.open.iter().position(is_held_up)?;
        Some(Errand {
            link,
            parcels: start..start + 1,
        })
    }

    /// A parcel has come that was `asked` for at that time. False if it is no longer of use.
    pub fn arrived(&mut self, link: usize, number: usize, asked: Duration, now: Duration) -> bool {
        self.links[link].count_arrival(asked, now);
        let Some(parcel) = number
            .checked_sub(self.first)
            .and_then(|place| self.open.get_mut(place))
        else {
            return false;
        };

        parcel.asked.retain(|asked| asked.link != link);
        let is_of_use = parcel.given_by.len() < self.needed;
        parcel.given_by.push(link);
        is_of_use
    }

    /// What it was asked for goes to the others.
    pub fn failed(&mut self, link: usize) {
        self.links[link].has_failed = true;
        for parcel in &mut self.open {
            parcel.asked.retain(|asked| asked.link != link);
        }
    }

    /// The number of the next parcel in order, if that is all there.
    pub fn complete(&self) -> Option<usize> {
        self.open
            .front()
            .filter(|parcel| parcel.given_by.len() >= self.needed)
            .map(|_| self.first)
    }

    /// Moves on past the parcel that is [`Swarm::complete`].
    pub fn advance(&mut self) {
        self.open.pop_front();
        self.first += 1;
    }
}

impl Link {
    fn count_arrival(&mut self, asked: Duration, now: Duration) {
        let took = now.saturating_sub(asked.max(self.last_arrival));
        self.pace = Some(self.pace.map_or(took, |pace| (3 * pace + took) / 4));
        self.last_arrival = now;
        self.in_flight -= 1;

        let waited = now.saturating_sub(asked);
        if waited < TARGET {
            self.allowed = MOST_IN_FLIGHT.min(self.allowed + 1);
        } else if waited > 2 * TARGET {
            self.allowed = (self.allowed - 1).max(2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PARCELS: usize = 128;
    const ROUND_TRIP: Duration = Duration::from_millis(20);

    struct Outcome {
        took: Duration,
        asked_for: usize,
    }

    /// Each link takes so many milliseconds for a parcel.
    fn play(paces: &[u64], needed: usize) -> Outcome {
        play_within(64, paces, needed)
    }

    fn play_within(window: usize, paces: &[u64], needed: usize) -> Outcome {
        let mut swarm = Swarm::new(paces.len(), PARCELS, needed, window);
        let mut free_at = vec![Duration::ZERO; paces.len()];
        let mut coming = Vec::new();
        let mut outcome = Outcome {
            took: Duration::ZERO,
            asked_for: 0,
        };

        while !swarm.is_done() {
            let now = outcome.took;
            while let Some(Errand { link, parcels }) = swarm.next_errand(now) {
                for number in parcels {
                    free_at[link] =
                        free_at[link].max(now + ROUND_TRIP) + Duration::from_millis(paces[link]);
                    coming.push((free_at[link], link, number, now));
                    outcome.asked_for += 1;
                }
            }

            outcome.took += Duration::from_millis(5);
            for (at, link, number, asked) in coming.extract_if(.., |one| one.0 <= outcome.took) {
                swarm.arrived(link, number, asked, at);
            }
            while swarm.complete().is_some() {
                swarm.advance();
            }
        }
        outcome
    }

    #[test]
    fn equal_links_add_up_and_next_to_nothing_is_fetched_twice() {
        let alone = play(&[100], 1).took;
        let three = play(&[100; 3], 1);
        assert!(three.took < alone.div_f64(2.8) && three.asked_for <= PARCELS + 2);

        let shares = play(&[100; 3], 2);
        assert!(shares.took < (2 * alone).div_f64(2.7) && shares.asked_for <= 2 * PARCELS + 2);
    }

    #[test]
    fn a_link_that_a_narrow_window_has_left_idle_takes_over_too() {
        let alone = play_within(1, &[100], 1).took;
        assert!(play_within(1, &[100_000, 100], 1).took < alone.mul_f64(1.3));
    }

    #[test]
    fn no_slow_or_silent_link_holds_up_a_fast_one() {
        let alone = play(&[100], 1).took;
        for slow in [300, 1000, 10_000, 1_000_000] {
            for paces in [[slow, 100], [100, slow]] {
                assert!(play(&paces, 1).took < alone.mul_f64(1.05), "{paces:?}");
            }
            assert!(
                play(&[slow, 100, 100], 2).took < alone.mul_f64(1.1),
                "{slow}"
            );
        }
    }
}
