//! Keeps versions by the calendar, as `restic forget` does. A version stays if any rule keeps it.

use std::collections::{HashMap, HashSet};

use chrono::{DateTime, Datelike, TimeZone, Timelike};
use common::{Result, Version};
use proto::Id;
use snapshot::Time;

use super::safeguards::{Restores, collapsed};
use super::span::Span;
use crate::holdings::{Authority, Holdings, VersionEntry};

/// Each count is of periods that have a version, and the newest in each stays.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Keep {
    pub last: u32,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
    /// Of the newest version, so that backups which have stopped do not all age away.
    pub within: Option<Span>,
}

/// The time, and the zone in which days begin.
pub struct Calendar<Z> {
    pub now: Time,
    pub zone: Z,
}

/// The versions that stay, each with the first rule that keeps it.
pub type Reasons = HashMap<Id, &'static str>;

#[derive(Clone, Copy)]
enum Period {
    Version,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Period {
    fn rule(self) -> &'static str {
        match self {
            Period::Version => "last",
            Period::Hour => "hourly",
            Period::Day => "daily",
            Period::Week => "weekly",
            Period::Month => "monthly",
            Period::Year => "yearly",
        }
    }

    fn holds_both<Z: TimeZone>(self, a: &DateTime<Z>, b: &DateTime<Z>) -> bool {
        match self {
            Period::Version => false,
            Period::Hour => a.date_naive() == b.date_naive() && a.hour() == b.hour(),
            Period::Day => a.date_naive() == b.date_naive(),
            Period::Week => a.iso_week() == b.iso_week(),
            Period::Month => a.year() == b.year() && a.month() == b.month(),
            Period::Year => a.year() == b.year(),
        }
    }
}

impl<Z: TimeZone> Calendar<Z> {
    fn date(&self, version: &Version) -> DateTime<Z> {
        let moment = DateTime::from_timestamp_millis(version.created.0).unwrap_or_default();
        moment.with_timezone(&self.zone)
    }
}

/// Applies the rules to the versions, given oldest first, that `count`.
struct Pass<'a, Z> {
    calendar: &'a Calendar<Z>,
    versions: &'a [&'a Version],
    counts: Restores<'a>,
}

impl<Z: TimeZone> Pass<'_, Z> {
    fn apply(&self, keep: &Keep, reasons: &mut Reasons) -> Result<()> {
        let rules = [
            (Period::Version, keep.last),
            (Period::Hour, keep.hourly),
            (Period::Day, keep.daily),
            (Period::Week, keep.weekly),
            (Period::Month, keep.monthly),
            (Period::Year, keep.yearly),
        ];
        for (period, wanted) in rules {
            for id in self.newest_of_each(period, wanted as usize)? {
                reasons.entry(id).or_insert(period.rule());
            }
        }

        if let Some(span) = keep.within {
            for id in self.within(span)? {
                reasons.entry(id).or_insert("within");
            }
        }
        Ok(())
    }

    /// While there are too few periods, the oldest version stays too.
    fn newest_of_each(&self, period: Period, wanted: usize) -> Result<Vec<Id>> {
        let mut chosen = Vec::new();
        let mut last_chosen = None;

        for version in self.versions.iter().rev() {
            if chosen.len() == wanted {
                return Ok(chosen);
            }

            let date = self.calendar.date(version);
            let is_served = last_chosen
                .as_ref()
                .is_some_and(|last| period.holds_both(last, &date));
            if !is_served && (self.counts)(version)? {
                chosen.push(version.id);
                last_chosen = Some(date);
            }
        }

        if chosen.len() < wanted {
            chosen.extend(
                self.first_that_counts(self.versions.iter())?
                    .map(|oldest| oldest.id),
            );
        }
        Ok(chosen)
    }

    /// A version from a clock that ran ahead does not age the others.
    fn within(&self, span: Span) -> Result<Vec<Id>> {
        let past = self
            .versions
            .iter()
            .rev()
            .filter(|version| version.created <= self.calendar.now);
        let newest = self.first_that_counts(past)?;
        let start = newest.and_then(|newest| span.before(&self.calendar.date(newest)));

        let is_within = |version: &&&Version| {
            start
                .as_ref()
                .is_none_or(|start| self.calendar.date(version) > *start)
        };
        Ok(self
            .versions
            .iter()
            .filter(is_within)
            .map(|version| version.id)
            .collect())
    }

    fn first_that_counts<'v>(
        &self,
        versions: impl Iterator<Item = &'v &'v Version>,
    ) -> Result<Option<&'v Version>> {
        for version in versions {
            if (self.counts)(version)? {
                return Ok(Some(version));
            }
        }
        Ok(None)
    }
}

impl Keep {
    /// A version that has collapsed, or that does not restore, stays where a rule names it. So does the
    /// one that the rule would name without it.
    pub fn reasons<Z: TimeZone>(
        &self,
        holdings: &Holdings,
        calendar: &Calendar<Z>,
        restores: Restores,
    ) -> Result<Reasons> {
        let kept = holdings.kept();
        let collapsed: HashSet<Id> = collapsed(&kept);
        let is_sound =
            |version: &Version| Ok(!collapsed.contains(&version.id) && restores(version)?);

        // A record on a node hides a version, and must not make it go sooner.
        let is_not_ours = |entry: &&VersionEntry| {
            entry
                .mark
                .is_none_or(|mark| mark.authority == Authority::Hearsay)
        };
        let not_removed_here = holdings.versions.iter().filter(is_not_ours);
        let with_hidden = Vec::from_iter(not_removed_here.map(|entry| &entry.version));

        let any = |_: &Version| Ok(true);
        let passes = [
            Pass {
                calendar,
                versions: &kept,
                counts: &any,
            },
            Pass {
                calendar,
                versions: &kept,
                counts: &is_sound,
            },
            Pass {
                calendar,
                versions: &with_hidden,
                counts: &any,
            },
        ];

        let mut reasons = Reasons::new();
        for pass in passes {
            pass.apply(self, &mut reasons)?;
        }
        Ok(reasons)
    }
}

#[cfg(test)]
mod tests {
    use chrono::FixedOffset;
    use common::Shrink;

    use super::*;
    use crate::holdings::Mark;

    const HOUR: i64 = 3_600_000;
    /// Thursday, 1 January 2026, at 23:00 UTC.
    const FIRST: i64 = 1_767_308_400_000;

    /// One version a night, numbered by its day of the year.
    fn nights(count: u32) -> Vec<VersionEntry> {
        let night = |number: u32| VersionEntry {
            version: Version {
                id: Id(u128::from(number).to_be_bytes()),
                bytes: 100,
                ..Version::blank("x", number, Time(FIRST + i64::from(number - 1) * 24 * HOUR))
            },
            mark: None,
        };
        (1..=count).map(night).collect()
    }

    fn staying(keep: Keep, versions: Vec<VersionEntry>, hours_east: i32, lost: &[u32]) -> Vec<u32> {
        let holdings = Holdings::new(versions, Default::default(), Vec::new(), Default::default());
        let calendar = Calendar {
            now: Time(FIRST + 400 * 24 * HOUR),
            zone: FixedOffset::east_opt(hours_east * 3600).unwrap(),
        };
        let restores = |version: &Version| Ok(!lost.contains(&version.number));
        let reasons = keep.reasons(&holdings, &calendar, &restores).unwrap();

        let all = holdings.versions.iter().map(|entry| &entry.version);
        all.filter(|version| reasons.contains_key(&version.id))
            .map(|version| version.number)
            .collect()
    }

    #[test]
    fn the_newest_of_each_period_stays_by_the_local_calendar() {
        let keep = Keep {
            daily: 2,
            weekly: 3,
            monthly: 3,
            ..Keep::default()
        };
        // Days 60 and 67 are Sundays, and days 31 and 59 end their months.
        assert_eq!(staying(keep, nights(70), 0, &[]), [31, 59, 60, 67, 69, 70]);
        assert_eq!(staying(keep, nights(70), 2, &[]), [30, 58, 59, 66, 69, 70]);

        let keep = Keep {
            yearly: 2,
            ..Keep::default()
        };
        assert_eq!(staying(keep, nights(70), 0, &[]), [1, 70]);
        assert_eq!(staying(keep, nights(370), 0, &[]), [365, 370]);
    }

    #[test]
    fn within_counts_from_the_newest_sound_version_that_is_not_in_the_future() {
        let keep = Keep {
            within: "2d".parse().ok(),
            ..Keep::default()
        };
        assert_eq!(staying(keep, nights(9), 0, &[]), [8, 9]);
        assert_eq!(staying(keep, nights(9), 0, &[8, 9]), [6, 7, 8, 9]);

        let mut versions = nights(9);
        versions[8].version.created = Time(2 * FIRST);
        assert_eq!(staying(keep, versions, 0, &[]), [7, 8, 9]);
    }

    #[test]
    fn a_version_that_is_lost_collapsed_or_hidden_takes_no_others_place() {
        let keep = Keep {
            monthly: 2,
            ..Keep::default()
        };
        assert_eq!(staying(keep, nights(40), 0, &[31, 40]), [30, 31, 39, 40]);

        let mut versions = nights(40);
        versions[39].version.coverage.shrink = Shrink::Collapsed;
        versions[30].mark = Some(Mark {
            authority: Authority::Hearsay,
            serial: 0,
        });
        assert_eq!(staying(keep, versions, 0, &[]), [30, 31, 39, 40]);
    }
}
