//! Slows down whoever keeps giving wrong passwords.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use repoyard_base::cache::Cache;
use repoyard_base::names::fold;
use repoyard_base::secrets::Vault;

/// Wrong passwords for one name from one address: so many are free, then each doubles a delay.
const FREE_FAILURES: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(250);
const LONGEST_DELAY: Duration = Duration::from_secs(2);
/// After so many, attempts are refused until the last failure is [`FORGOTTEN_AFTER`] old.
const MOST_FAILURES: u32 = 20;
pub const FORGOTTEN_AFTER: Duration = Duration::from_secs(120);

pub type Failures = Cache<(IpAddr, String), (u32, Instant)>;

pub struct Attempt<'a> {
    failures: &'a Failures,
    key: (IpAddr, String),
}

impl<'a> Attempt<'a> {
    /// Waits out the delay. `None` if there have been too many failures.
    pub async fn begin(failures: &'a Failures, vault: &Vault, name: &str, ip: IpAddr) -> Option<Self> {
        let attempt = Self { failures, key: (ip, vault.digest("name", &fold(name.trim()))) };
        match attempt.earlier_failures() {
            MOST_FAILURES.. => return None,
            count @ FREE_FAILURES.. => {
                tokio::time::sleep((FIRST_DELAY * (1 << (count - FREE_FAILURES))).min(LONGEST_DELAY)).await
            }
            _ => {}
        }
        Some(attempt)
    }

    fn earlier_failures(&self) -> u32 {
        let recent = self.failures.get(&self.key).filter(|(_, last)| last.elapsed() < FORGOTTEN_AFTER);
        recent.map_or(0, |(count, _)| count)
    }

    /// Other attempts may have ended during a wait.
    pub fn is_one_too_many(&self) -> bool {
        self.earlier_failures() >= MOST_FAILURES
    }

    pub fn fail(&self) {
        self.failures.insert(self.key.clone(), (self.earlier_failures() + 1, Instant::now()), 0);
    }

    pub fn succeed(&self) {
        self.failures.insert(self.key.clone(), (0, Instant::now()), 0);
    }
}
