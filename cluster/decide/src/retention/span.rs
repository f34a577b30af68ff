//! A stretch of the calendar, such as `1y6m`.

use std::str::FromStr;

use chrono::{DateTime, Days, Months, TimeDelta, TimeZone};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    months: u32,
    days: u32,
    seconds: u32,
}

const FORM: &str =
    "write it like 30d, 1y6m or \"2 weeks\"; m is months, as in restic, and min is minutes";

impl Span {
    /// `None` if that is before all time.
    pub(super) fn before<Z: TimeZone>(self, moment: &DateTime<Z>) -> Option<DateTime<Z>> {
        let local = moment
            .fixed_offset()
            .checked_sub_months(Months::new(self.months))?;
        let local = local.checked_sub_days(Days::new(self.days.into()))?;
        let earlier = local.checked_sub_signed(TimeDelta::seconds(self.seconds.into()))?;
        Some(earlier.with_timezone(&moment.timezone()))
    }

    fn add(&mut self, count: u32, unit: &str) -> Option<()> {
        let (total, factor) = match unit {
            "y" | "year" | "years" => (&mut self.months, 12),
            "m" | "month" | "months" => (&mut self.months, 1),
            "w" | "week" | "weeks" => (&mut self.days, 7),
            "d" | "day" | "days" => (&mut self.days, 1),
            "h" | "hour" | "hours" => (&mut self.seconds, 3600),
            "min" | "minute" | "minutes" => (&mut self.seconds, 60),
            "s" | "second" | "seconds" => (&mut self.seconds, 1),
            _ => return None,
        };
        *total = total.checked_add(count.checked_mul(factor)?)?;
        Some(())
    }
}

/// Splits off the characters at the start that are `wanted`, and any spaces after them.
fn take(text: &str, wanted: fn(&char) -> bool) -> (&str, &str) {
    let end = text.find(|next| !wanted(&next)).unwrap_or(text.len());
    (&text[..end], text[end..].trim_start())
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Span, String> {
        let text = text.to_lowercase();
        let mut span = Span::default();
        let mut rest = text.trim();

        while !rest.is_empty() {
            let (count, after_count) = take(rest, char::is_ascii_digit);
            let (unit, after_unit) = take(after_count, char::is_ascii_alphabetic);
            let count = count.parse().map_err(|_| FORM)?;
            span.add(count, unit).ok_or(FORM)?;
            rest = after_unit;
        }

        if span == Span::default() {
            return Err(FORM.into());
        }
        Ok(span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn months_and_years_are_those_of_the_calendar() {
        let end = DateTime::parse_from_rfc3339("2028-03-31T12:00:00+02:00").unwrap();
        for (text, start) in [
            ("1m", "2028-02-29T12:00:00+02:00"),
            ("1y1m2d3h", "2027-02-26T09:00:00+02:00"),
            (" 2 Weeks 90min ", "2028-03-17T10:30:00+02:00"),
        ] {
            let span: Span = text.parse().unwrap();
            assert_eq!(span.before(&end).unwrap().to_rfc3339(), start);
        }

        for text in ["", "7", "d", "0d", "-1d", "1.5y", "3x", "4000000000y"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
