//! The weighted vote on the value of one block.

use crate::outer::Trust;

const SEATS: usize = 4;

/// A seat without weight is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Seat {
    print: u32,
    weight: u32,
}

impl Seat {
    fn is_held_by(&self, print: u32) -> bool {
        self.print == print && self.weight > 0
    }
}

/// The leading candidates for a block, each known by a short secret fingerprint.
///
/// When a fifth appears, all five lose the weight of the lightest (Misra and Gries), which
/// cannot unseat a value that holds more than half of the weight.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Ballot {
    /// Heaviest first.
    seats: [Seat; SEATS],
    total: u32,
}

impl Ballot {
    pub(super) const BYTES: usize = 4 * (2 * SEATS + 1);

    pub(super) fn from_bytes(bytes: &[u8; Ballot::BYTES]) -> Ballot {
        let (words, _) = bytes.as_chunks();
        let word = |index: usize| u32::from_le_bytes(words[index]);

        Ballot {
            seats: std::array::from_fn(|seat| Seat {
                print: word(2 * seat),
                weight: word(2 * seat + 1),
            }),
            total: word(2 * SEATS),
        }
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        self.seats
            .into_iter()
            .flat_map(|seat| [seat.print, seat.weight])
            .chain([self.total])
            .flat_map(u32::to_le_bytes)
            .collect()
    }

    /// Counts a vote, and tells whether its value leads now. The lead passes only to the value
    /// just voted for, so no other value's bytes need to be kept.
    pub(super) fn cast(&mut self, print: u32, weight: u32) -> bool {
        self.total = self.total.saturating_add(weight);

        match self.seats.iter_mut().find(|seat| seat.is_held_by(print)) {
            Some(seat) => seat.weight = seat.weight.saturating_add(weight),
            None => self.admit(print, weight),
        }

        self.seats
            .sort_by_key(|seat| std::cmp::Reverse(seat.weight));
        self.seats[0].is_held_by(print)
    }

    /// Counts a vote for a candidate that has no seat.
    fn admit(&mut self, print: u32, weight: u32) {
        let lightest = self.seats[SEATS - 1].weight.min(weight);
        for seat in &mut self.seats {
            seat.weight -= lightest;
        }

        if weight > lightest {
            self.seats[SEATS - 1] = Seat {
                print,
                weight: weight - lightest,
            };
        }
    }

    /// Whether another value leads, so that it or this one is wrong.
    pub(super) fn is_against(&self, print: u32) -> bool {
        let leader = self.seats[0];
        leader.weight > 0 && leader.print != print
    }

    /// BJO accepts a value with ½ + δ = ¾ of the votes. One with a mere lead is kept too, but
    /// the outer decoder erases it before any that has the majority.
    pub(super) fn trust(&self) -> Trust {
        let leader = u64::from(self.seats[0].weight);
        let runner_up = u64::from(self.seats[1].weight);

        if 4 * leader >= 3 * u64::from(self.total) {
            Trust::Unchecked
        } else if 2 * leader > 3 * runner_up {
            Trust::Plurality
        } else {
            Trust::Doubtful
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(votes: &[(u32, u32)]) -> Ballot {
        let mut ballot = Ballot::default();
        for &(print, weight) in votes {
            ballot.cast(print, weight);
            ballot = Ballot::from_bytes(&ballot.to_bytes().try_into().unwrap());
        }
        ballot
    }

    #[test]
    fn three_quarters_are_a_majority_and_a_tie_is_doubtful() {
        assert_eq!(
            after(&[(1, 9), (2, 9), (1, 9), (1, 9)]).trust(),
            Trust::Unchecked
        );
        assert_eq!(after(&[(1, 9), (2, 9), (1, 9)]).trust(), Trust::Plurality);
        assert_eq!(after(&[(1, 9), (2, 9)]).trust(), Trust::Doubtful);
    }

    #[test]
    fn one_clean_vote_outweighs_many_that_took_correcting() {
        assert_eq!(
            after(&[(2, 1), (2, 1), (2, 1), (1, 1089), (2, 1)]).seats[0].print,
            1
        );
    }

    #[test]
    fn a_crowd_of_candidates_cannot_unseat_a_majority() {
        let votes: Vec<_> = (2..30)
            .map(|print| (print, 5))
            .chain([(1, 5); 29])
            .collect();
        assert_eq!(after(&votes).seats[0].print, 1);
    }
}
