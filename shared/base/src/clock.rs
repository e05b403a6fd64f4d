//! Points in time, always in UTC.

use std::ops::{Add, Sub};
use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::text::shorten;

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i64);

impl Time {
    pub fn now() -> Self {
        Self(Utc::now().timestamp_millis())
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// Reads a date, an ISO 8601 date and time, or ten digits of seconds since 1970. Without an offset it is UTC.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_span(text).map(|(start, _)| start)
    }

    /// As [`Self::parse`], with the last moment that the text covers: for a date, that is the end of its day.
    pub fn parse_span(text: &str) -> Result<(Self, Self), String> {
        let text = text.trim();
        let from_utc = |time: NaiveDateTime| Self(time.and_utc().timestamp_millis());
        if let Some(start) = parse_date(text).map(|date| from_utc(date.into())) {
            return Ok((start, start + Duration::from_millis(86_399_999)));
        }
        let moment = parse_timestamp(text).or_else(|| parse_date_and_time(text).map(from_utc));
        let moment = moment
            .ok_or_else(|| format!("`{}` is not a date like 2030-01-31 or 2030-01-31T12:00:00", shorten(text, 60)))?;
        Ok((moment, moment))
    }

    /// The form the old servers send: no zone, and no fraction for a whole second.
    pub fn iso(self) -> String {
        self.format(if self.0 % 1000 == 0 { "%Y-%m-%dT%H:%M:%S" } else { "%Y-%m-%dT%H:%M:%S%.3f" })
    }

    pub fn format(self, pattern: &str) -> String {
        self.datetime().format(pattern).to_string()
    }

    pub fn datetime(self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0).unwrap_or_default()
    }

    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    /// The time from `earlier` to this one, or zero if it is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

/// chrono would also take `31-01-30`, as a day in the year 31.
fn starts_with_year(text: &str) -> bool {
    text.get(..4).is_some_and(|year| year.bytes().all(|byte| byte.is_ascii_digit()))
}

fn parse_date(text: &str) -> Option<NaiveDate> {
    let is_compact = text.len() == 8 && !text.contains('-');
    let pattern = if is_compact { "%Y%m%d" } else { "%Y-%m-%d" };
    NaiveDate::parse_from_str(text, pattern).ok().filter(|_| starts_with_year(text))
}

fn parse_date_and_time(text: &str) -> Option<NaiveDateTime> {
    let iso = text.replacen(' ', "T", 1);
    let with_offset =
        DateTime::parse_from_rfc3339(&iso).or_else(|_| DateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M:%S%.f%#z"));
    let parsed = with_offset
        .map(|time| time.naive_utc())
        .or_else(|_| NaiveDateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M:%S%.f"))
        .or_else(|_| NaiveDateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M"));
    parsed.ok().filter(|_| starts_with_year(text))
}

/// Ten digits cover the years 2001 to 2286.
fn parse_timestamp(text: &str) -> Option<Time> {
    let seconds: f64 = text.parse().ok()?;
    (1e9..1e10).contains(&seconds).then_some(Time((seconds * 1000.0) as i64))
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_parse_as_people_write_them() {
        for text in ["2020-01-02T12:00:00", " 2020-01-02 12:00 ", "2020-01-02T12:00:00Z", "2020-01-02T14:00:00+02:00"] {
            assert_eq!(Time::parse(text).unwrap().iso(), "2020-01-02T12:00:00", "{text}");
        }
        assert_eq!(Time::parse("2020-01-02 12:00:00.452279").unwrap().iso(), "2020-01-02T12:00:00.452");
        assert_eq!(Time::parse("1900000000").unwrap().iso(), "2030-03-17T17:46:40");
        for text in ["2030-01-31", "20300131", "2030-1-31"] {
            let (start, end) = Time::parse_span(text).unwrap();
            assert_eq!([start.iso(), end.iso()], ["2030-01-31T00:00:00", "2030-01-31T23:59:59.999"], "{text}");
        }
        for text in ["01/02/2020", "31-01-30", "31-01-30 12:00", "31-01-2030", "2030131", "2030", "1900000000000"] {
            assert!(Time::parse(text).is_err(), "{text}");
        }
    }
}
