//! The weighted vote on the value of one block.

use crate::outer::Trust;

const SEATS: usize = 4;

/// The leading candidates for a block, each known by a short secret fingerprint.
///
/// When a fifth appears, all five lose the weight of the lightest (Misra and Gries), which
/// cannot unseat a value that holds more than half of the weight.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Ballot {
    /// `(fingerprint, weight)`, heaviest first.
    seats: [(u32, u32); SEATS],
    total: u32,
}

impl Ballot {
    pub(super) const BYTES: usize = 4 * (2 * SEATS + 1);

    pub(super) fn from_bytes(bytes: &[u8; Ballot::BYTES]) -> Ballot {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let seats = std::array::from_fn(|seat| (word(2 * seat), word(2 * seat + 1)));
        Ballot {
            seats,
            total: word(2 * SEATS),
        }
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        let words = self
            .seats
            .into_iter()
            .flat_map(|(print, weight)| [print, weight]);
        words
            .chain([self.total])
            .flat_map(u32::to_le_bytes)
            .collect()
    }

    /// Counts a vote, and tells whether its value leads now. The lead passes only to the value
    /// just voted for, so no other value's bytes need to be kept.
    pub(super) fn cast(&mut self, print: u32, mut weight: u32) -> bool {
        self.total = self.total.saturating_add(weight);
        if let Some(seat) = self
            .seats
            .iter_mut()
            .find(|seat| seat.0 == print && seat.1 > 0)
        {
            seat.1 = seat.1.saturating_add(weight);
        } else {
            let lightest = self.seats[SEATS - 1].1.min(weight);
            self.seats.iter_mut().for_each(|seat| seat.1 -= lightest);
            weight -= lightest;
            if weight > 0 {
                self.seats[SEATS - 1] = (print, weight);
            }
        }
        self.seats.sort_by_key(|seat| std::cmp::Reverse(seat.1));
        self.seats[0].0 == print && self.seats[0].1 > 0
    }

    /// Whether another value leads, so that it or this one is wrong.
    pub(super) fn is_against(&self, print: u32) -> bool {
        self.seats[0].1 > 0 && self.seats[0].0 != print
    }

    /// BJO accepts a value with ½ + δ = ¾ of the votes. One with a mere lead is kept too, but
    /// the outer decoder erases it before any that has the majority.
    pub(super) fn trust(&self) -> Trust {
        let [leader, runner_up] = [0, 1].map(|seat| u64::from(self.seats[seat].1));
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
            after(&[(2, 1), (2, 1), (2, 1), (1, 1089), (2, 1)]).seats[0].0,
            1
        );
    }

    #[test]
    fn a_crowd_of_candidates_cannot_unseat_a_majority() {
        let votes: Vec<_> = (2..30)
            .map(|print| (print, 5))
            .chain([(1, 5); 29])
            .collect();
        assert_eq!(after(&votes).seats[0].0, 1);
    }
}
