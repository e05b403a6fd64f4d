//! Points in time, always in UTC.

use std::ops::{Add, Sub};
use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use serde::{Deserialize, Serialize};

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

    /// Reads a date or an ISO 8601 date and time; without an offset it is taken as UTC.
    pub fn parse(text: &str) -> Result<Self, String> {
        let iso = text.trim().replacen(' ', "T", 1);
        DateTime::parse_from_rfc3339(&iso)
            .or_else(|_| DateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M:%S%.f%#z"))
            .map(|time| time.naive_utc())
            .or_else(|_| NaiveDateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M:%S%.f"))
            .or_else(|_| NaiveDateTime::parse_from_str(&iso, "%Y-%m-%dT%H:%M"))
            .or_else(|_| NaiveDate::parse_from_str(&iso, "%Y-%m-%d").map(NaiveDateTime::from))
            .map(|time| Self(time.and_utc().timestamp_millis()))
            .map_err(|_| format!("`{text}` is not a date like 2030-01-31 or 2030-01-31T12:00:00"))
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
        assert!(Time::parse("01/02/2020").is_err());
    }
}
