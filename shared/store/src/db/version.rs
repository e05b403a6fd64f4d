//! Tells whether something that was read earlier can have changed since.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use repoyard_base::Result;
use repoyard_base::ids::RepoId;
use sqlx::AnyPool;
use tokio::sync::Mutex;

/// Once the list is longer than this, the next entry starts a new generation instead.
const LONGEST_LIST: usize = 2000;

/// The state of the database at one moment.
#[derive(Clone, Debug, Default)]
pub struct Version {
    /// Replaced by every change but those below.
    pub generation: i64,
    /// The repositories whose tip, lock or mirror health changed in this generation, in order.
    touched: Arc<[RepoId]>,
}

/// A place in one generation's list of touched repositories.
#[derive(Clone, Copy)]
pub struct Mark(usize);

impl Version {
    pub fn mark(&self) -> Mark {
        Mark(self.touched.len())
    }

    pub fn touched_since(&self, mark: Mark) -> &[RepoId] {
        self.touched.get(mark.0..).unwrap_or_default()
    }

    /// The statement that moves on to the next version. `$1` is a new generation, and `$2` the ids to append, if that is enough.
    pub(crate) fn advance() -> String {
        let starts_anew = format!("$2 = '' OR length(touched) > {LONGEST_LIST}");
        format!(
            "UPDATE installation SET generation = CASE WHEN {starts_anew} THEN $1 ELSE generation END, \
             touched = CASE WHEN {starts_anew} THEN '' ELSE touched || $2 END"
        )
    }
}

#[derive(Default)]
pub(super) struct VersionReads {
    started: AtomicU64,
    /// The number of the latest read, and what it found.
    latest: Mutex<(u64, Version)>,
}

impl VersionReads {
    /// Concurrent callers share one query, but only one that started after they arrived.
    pub async fn read(&self, pool: &AnyPool) -> Result<Version> {
        let arrived_after = self.started.load(Ordering::SeqCst);
        let mut latest = self.latest.lock().await;
        if latest.0 <= arrived_after {
            let number = self.started.fetch_add(1, Ordering::SeqCst) + 1;
            let (generation, touched): (i64, String) = sqlx::query_as("SELECT generation, touched FROM installation")
                .fetch_one(pool)
                .await
                .map_err(super::failed)?;
            let touched = touched.split(' ').filter_map(|id| id.parse().ok().map(RepoId)).collect();
            *latest = (number, Version { generation, touched });
        }
        Ok(latest.1.clone())
    }
}
