//! When an API key ends, as people write it.

use repoyard_base::clock::Time;
use repoyard_base::text::{parse_duration, shorten};
use repoyard_base::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    At(Time),
}

impl Expiry {
    /// Reads the argument `expires`. What can be a date is one; any other number is seconds from `now`.
    pub fn parse(text: &str, now: Time) -> Result<Self> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("never") {
            return Ok(Self::Never);
        }
        let refusal = |cause: &str| {
            let expected = "it must be a future date like 2030-01-31, or a length like 30d";
            Error::invalid("expires", format!("`{}` {cause}; {expected}", shorten(text, 60)))
        };
        let end = match (Time::parse(text), parse_duration(text)) {
            (Ok(date), _) if !is_beyond_belief(text) => date,
            (_, Ok(_)) if is_mistyped_date(text) => return Err(refusal("looks like a date, but there is no such day")),
            (_, Ok(_)) if text.ends_with('M') => return Err(refusal("could mean minutes or months")),
            (_, Ok(length)) => now + length,
            (_, Err(_)) => return Err(refusal("is neither")),
        };
        if end > now { Ok(Self::At(end)) } else { Err(refusal("is not in the future")) }
    }
}

fn eight_digits(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| text.len() == 8)
}

/// As in `31010101`, which is more likely seconds than a day in the year 3101.
fn is_beyond_belief(text: &str) -> bool {
    eight_digits(text).is_some_and(|number| !(1900..2200).contains(&(number / 10_000)))
}

/// It starts with a year, and is no whole number of hours.
fn is_mistyped_date(text: &str) -> bool {
    eight_digits(text).is_some_and(|number| !is_beyond_belief(text) && number % 3600 != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_means_what_people_mean() {
        let now = Time::parse("2027-01-01").unwrap();
        let meant = [
            ("3600", "2027-01-01T01:00:00"),
            (" 30d ", "2027-01-31T00:00:00"),
            ("6 months", "2027-07-02T15:21:36"),
            ("31536000", "2028-01-01T00:00:00"),
            ("20736000", "2027-08-29T00:00:00"),
            ("20300131", "2030-01-31T00:00:00"),
            ("1900000000", "2030-03-17T17:46:40"),
        ];
        for (text, end) in meant {
            assert_eq!(Expiry::parse(text, now).unwrap(), Expiry::At(Time::parse(end).unwrap()), "{text}");
        }
        for text in ["20200131", "1600000000", "20303101", "1900000000000", "31-01-30", "6M", "0", "-1", "soon"] {
            assert!(Expiry::parse(text, now).is_err(), "{text}");
        }
    }
}
