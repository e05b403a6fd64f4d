//! How often a mirror pulls, and so when next.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_base::text::{format_duration, parse_duration};
use repoyard_base::{Error, Result};

use crate::{Actor, Yard};

/// A failing mirror is still tried this often, or at its own interval if that is longer.
const LONGEST_BACK_OFF: Duration = Duration::from_secs(6 * 3600);

/// Reads `mirror_interval`. Zero or nothing turns the schedule off.
pub fn parse(text: &str) -> Result<Option<Duration>> {
    if ["", "off", "never", "none"].contains(&text.trim().to_lowercase().as_str()) {
        return Ok(None);
    }
    match parse_duration(text).map_err(|cause| Error::invalid("mirror_interval", cause))? {
        Duration::ZERO => Ok(None),
        interval if interval.as_secs() == 0 => Err(Error::invalid("mirror_interval", "it is less than a second")),
        interval => Ok(Some(interval)),
    }
}

/// Checks an interval that is new against `min_mirror_interval`.
pub fn require_allowed(yard: &Yard, actor: &Actor, interval: Duration) -> Result<()> {
    let least = yard.settings.min_mirror_interval;
    if interval < least && !actor.admin {
        let cause = format!("only an administrator may set less than {}", format_duration(least));
        return Err(Error::invalid("mirror_interval", cause));
    }
    Ok(())
}

/// The repository's first slot after `now`, skipping ever more slots the more pulls have failed in a row.
///
/// Each repository has its own offset within the interval, so that mirrors made together do not pull together.
pub(crate) fn next_run(repo: RepoId, interval: Duration, failures: i64, now: Time) -> Time {
    let back_off = interval.saturating_mul(1 << failures.clamp(0, 20)).min(LONGEST_BACK_OFF.max(interval));
    let period = (Time(0) + interval).0.max(1);
    let earliest = now + (back_off - interval);
    // Multiples of the golden ratio spread evenly, however many there are.
    let offset = ((repo.0 as f64 * 0.618_033_988_749_895).fract() * period as f64) as i64;
    Time(earliest.0 + period - (earliest.0 - offset).rem_euclid(period))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const NOW: Time = Time(1_800_000_000_000);

    #[test]
    fn mirrors_spread_over_the_interval_and_keep_their_slot() {
        let mut per_minute = [0; 60];
        for id in (1..=600).map(RepoId) {
            let first = next_run(id, HOUR, 0, NOW);
            assert!(NOW < first && first <= NOW + HOUR);
            assert_eq!(next_run(id, HOUR, 0, first), first + HOUR);
            per_minute[first.since(NOW).as_secs() as usize / 60 % 60] += 1;
        }
        assert!(per_minute.iter().all(|count| (7..=13).contains(count)), "{per_minute:?}");
    }

    #[test]
    fn a_failing_mirror_backs_off_but_never_stops() {
        let slot = next_run(RepoId(1), HOUR, 0, NOW);
        let hours =
            [1, 2, 3, 1000].map(|failures| next_run(RepoId(1), HOUR, failures, slot).since(slot).as_secs() / 3600);
        assert_eq!(hours, [2, 4, 6, 6]);
    }
}
