//! Figures about the queue, for metrics and the console.

use std::time::Duration;

use repoyard_base::Result;
use repoyard_base::clock::Time;

use super::State;
use crate::Session;

const MINUTE: i64 = 60_000;
const SAMPLES_KEPT: Duration = Duration::from_secs(48 * 3600);

record! {
    pub struct Overview {
        pub waiting: i64 = "(SELECT COUNT(*) FROM jobs WHERE state = 'queued')",
        pub running: i64 = "(SELECT COUNT(*) FROM jobs WHERE state = 'running')",
        pub oldest_waiting: Option<Time> = "(SELECT MIN(created_at) FROM jobs WHERE state = 'queued')",
        pub workers: i64 = "(SELECT COUNT(*) FROM workers WHERE alive_until > $1)",
        pub sick_workers: i64 = "(SELECT COUNT(*) FROM workers WHERE alive_until > $1 AND problem IS NOT NULL)",
    }
}

impl Overview {
    pub async fn take(session: &mut Session) -> Result<Self> {
        session.one(&format!("SELECT {}", Self::COLUMNS), params![session.yard.db.now()]).await
    }

    pub fn is_stranded(&self) -> bool {
        self.waiting > 0 && self.workers == 0
    }
}

pub(crate) async fn counts(session: &mut Session) -> Result<Vec<(String, State, i64)>> {
    session.all("SELECT method, state, COUNT(*) FROM jobs GROUP BY method, state", vec![]).await
}

/// One stretch of the queue's history.
#[derive(Clone, Copy, Default)]
pub struct Bucket {
    pub start: Time,
    /// The most jobs seen waiting.
    pub depth: i64,
    pub succeeded: i64,
    pub failed: i64,
}

/// The last `count` stretches of `minutes` each, oldest first.
pub async fn history(session: &mut Session, count: i64, minutes: i64) -> Result<Vec<Bucket>> {
    let width = minutes * MINUTE;
    let start = (Time::now().0 / width - count + 1) * width;
    let mut buckets: Vec<_> =
        (0..count).map(|index| Bucket { start: Time(start + index * width), ..Bucket::default() }).collect();
    let depths = format!(
        "SELECT (minute * {MINUTE} - $1) / $2, MAX(depth) FROM queue_samples WHERE minute * {MINUTE} >= $1 GROUP BY 1"
    );
    for (index, depth) in session.all::<(i64, i64)>(&depths, params![start, width]).await? {
        buckets.get_mut(index as usize).into_iter().for_each(|bucket| bucket.depth = depth);
    }
    let ended = "SELECT (finished_at - $1) / $2, state, COUNT(*) FROM jobs WHERE finished_at >= $1 GROUP BY 1, 2";
    for (index, state, jobs) in session.all::<(i64, State, i64)>(ended, params![start, width]).await? {
        match (buckets.get_mut(index as usize), state) {
            (Some(bucket), State::Succeeded) => bucket.succeeded = jobs,
            (Some(bucket), State::Failed) => bucket.failed = jobs,
            _ => {}
        }
    }
    Ok(buckets)
}

/// Keeps each minute's greatest queue depth.
pub(crate) async fn sample(session: &mut Session) -> Result<()> {
    let depth = Overview::take(session).await?.waiting;
    let now = Time::now();
    if depth > 0 {
        let upsert = "INSERT INTO queue_samples (minute, depth) VALUES ($1, $2) \
            ON CONFLICT (minute) DO UPDATE SET depth = $2 WHERE queue_samples.depth < $2";
        session.record(upsert, params![now.0 / MINUTE, depth]).await?;
        session.record("DELETE FROM queue_samples WHERE minute < $1", params![(now - SAMPLES_KEPT).0 / MINUTE]).await?;
    }
    Ok(())
}
