//! A limit on traffic, which may follow the time of day.

use std::time::{Duration, Instant};

use chrono::{Datelike, Local, Timelike, Weekday};
use parking_lot::Mutex;

/// Credit that a throttle keeps, so that the time spent sending counts towards the wait.
const CREDIT: Duration = Duration::from_millis(250);
const MINUTES_A_DAY: u32 = 24 * 60;

/// The default has no limit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bandwidth {
    /// In the week's order. The last holds until the first comes round again.
    slots: Vec<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Slot {
    /// When it begins: minutes since the start of Monday, in local time.
    minute: u32,
    /// In bytes a second.
    rate: Option<u64>,
}

impl Bandwidth {
    /// So many bytes a second, at all times.
    pub fn steady(rate: u64) -> Bandwidth {
        Bandwidth {
            slots: vec![Slot {
                minute: 0,
                rate: Some(rate),
            }],
        }
    }

    /// Reads one rate, or a timetable such as `08:00,1MB/s Sat-20:00,off`. `rate` reads each rate.
    pub fn parse(
        text: &str,
        rate: impl Fn(&str) -> Result<u64, String>,
    ) -> Result<Bandwidth, String> {
        let rate = |text: &str| match text.trim().eq_ignore_ascii_case("off") {
            true => Ok(None),
            false => rate(text).map(Some),
        };
        if !text.contains(':') {
            return Ok(Bandwidth {
                slots: vec![Slot {
                    minute: 0,
                    rate: rate(text)?,
                }],
            });
        }

        let mut slots = Vec::new();
        for entry in entries(text) {
            let parts = entry
                .split_once(',')
                .and_then(|(when, limit)| Some((minutes(when.trim())?, limit)));
            let Some((minutes, limit)) = parts else {
                return Err(format!(
                    "{entry:?} is no entry of a timetable; write one as \"08:00,1MB/s 20:00,off\", \
                     or with days as \"Mon-08:00,1MB/s Fri-20:00,off\""
                ));
            };

            let rate = rate(limit)?;
            slots.extend(minutes.into_iter().map(|minute| Slot { minute, rate }));
        }

        slots.sort_by_key(|slot| slot.minute);
        Ok(Bandwidth { slots })
    }

    pub fn rate_at(&self, day: Weekday, hour: u32, minute: u32) -> Option<u64> {
        let now = day.num_days_from_monday() * MINUTES_A_DAY + hour * 60 + minute;
        let begun = self.slots.iter().rfind(|slot| slot.minute <= now);
        begun.or(self.slots.last())?.rate
    }

    fn rate_now(&self) -> Option<u64> {
        if let [] | [_] = self.slots[..] {
            return self.slots.first()?.rate;
        }

        let now = Local::now();
        self.rate_at(now.weekday(), now.hour(), now.minute())
    }
}

/// Each begins with the word that has its time, so a rate may have a space in it.
fn entries(text: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for word in text
        .split([' ', '\t', '\n', ';'])
        .filter(|word| !word.is_empty())
    {
        match entries.last_mut() {
            Some(entry) if !word.contains(':') => *entry += word,
            _ => entries.push(word.to_owned()),
        }
    }
    entries
}

/// The minutes of the week that `HH:MM` or `DAY-HH:MM` stands for.
fn minutes(when: &str) -> Option<Vec<u32>> {
    let (days, time) = match when.split_once('-') {
        Some((day, time)) => {
            let day = day.parse::<Weekday>().ok()?.num_days_from_monday();
            (day..=day, time)
        }
        None => (0..=6, when),
    };

    let (hour, minute) = time.split_once(':')?;
    let hour: u32 = hour.parse().ok().filter(|&hour| hour < 24)?;
    let minute: u32 = minute.parse().ok().filter(|&minute| minute < 60)?;
    Some(
        days.map(|day| day * MINUTES_A_DAY + hour * 60 + minute)
            .collect(),
    )
}

/// Holds several jobs together to one limit.
pub struct Throttle {
    bandwidth: Bandwidth,
    free_at: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bandwidth: &Bandwidth) -> Throttle {
        Throttle {
            bandwidth: bandwidth.clone(),
            free_at: Mutex::new(Instant::now()),
        }
    }

    /// In bytes a second.
    pub(crate) fn rate(&self) -> Option<u64> {
        self.bandwidth.rate_now()
    }

    /// When `bytes` more will have been paid for.
    pub(crate) fn charge(&self, bytes: usize) -> Option<Instant> {
        let cost = Duration::from_secs_f64(bytes as f64 / self.rate()? as f64);
        let mut free_at = self.free_at.lock();

        let earliest = Instant::now()
            .checked_sub(CREDIT)
            .unwrap_or_else(Instant::now);
        *free_at = (*free_at).max(earliest) + cost;
        Some(*free_at)
    }
}

#[cfg(test)]
mod tests {
    use Weekday::{Fri, Mon, Sun, Tue};

    use super::*;

    fn parse(text: &str) -> Result<Bandwidth, String> {
        Bandwidth::parse(text, |rate| rate.parse().map_err(|_| "no rate".into()))
    }

    #[test]
    fn each_entry_holds_until_the_next_and_the_last_goes_round() {
        let daily = parse("20:00,off 8:00, 5").unwrap();
        let rates = [(7, 59), (8, 0), (19, 59), (20, 0)]
            .map(|(hour, minute)| daily.rate_at(Tue, hour, minute));
        assert_eq!(rates, [None, Some(5), Some(5), None]);

        let weekly = parse("Mon-08:00,1 friday-18:00,9").unwrap();
        let rates = [Mon, Tue, Fri, Sun].map(|day| weekly.rate_at(day, 7, 0));
        assert_eq!(rates, [9, 1, 1, 9].map(Some));

        assert_eq!(parse("7").unwrap().rate_at(Sun, 0, 0), Some(7));
        assert_eq!(parse("off").unwrap().rate_at(Sun, 0, 0), None);
    }

    #[test]
    fn a_timetable_with_a_slip_is_refused() {
        for text in [
            "24:00,1",
            "08:60,1",
            "08:00",
            "08:00,",
            "Mo-08:00,1",
            "5 08:00,1",
            "08:00,1 20:00",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
