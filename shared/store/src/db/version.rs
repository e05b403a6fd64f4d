//! Tells whether something that was read earlier can have changed since.
//!
//! A change to the site replaces the generation. One to a single repository counts up that repository's own row in
//! `touched_repos`, so it writes nothing that all share. A new generation empties that table.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use repoyard_base::ids::RepoId;
use repoyard_base::{Error, Result};
use tokio::sync::Mutex;

use super::{Db, Engine, Scope, schema};

/// Every request reads the whole table, so beyond so many rows a new generation is the lesser cost.
const MOST_TOUCHED: usize = 200;

/// The state of the database at one moment.
#[derive(Clone, Debug, Default)]
pub struct Version {
    pub generation: i64,
    touches: Arc<HashMap<RepoId, i64>>,
}

impl Version {
    /// How often the repository's state, tip, lock or mirror health has changed in this generation.
    pub fn touches_of(&self, repo: RepoId) -> i64 {
        self.touches.get(&repo).copied().unwrap_or(0)
    }

    /// The same for all repositories together.
    pub fn touches(&self) -> i64 {
        self.touches.values().sum()
    }

    /// The statements with which a transaction moves on to the next version.
    pub(crate) fn advance(engine: Engine, changed_site: bool, touched: &BTreeSet<RepoId>) -> String {
        if changed_site {
            // A row that is being counted up just now can stay: counts only have to grow within a generation.
            let unlocked = if engine == Engine::Postgres { "FOR UPDATE SKIP LOCKED" } else { "" };
            return format!(
                "DELETE FROM touched_repos WHERE repo_id IN (SELECT repo_id FROM touched_repos {unlocked}); \
                 UPDATE installation SET generation = {};",
                rand::random::<u64>() >> 1
            );
        }
        let count_up = |repo| {
            format!(
                "INSERT INTO touched_repos (repo_id, times) VALUES ({repo}, 1) \
                 ON CONFLICT (repo_id) DO UPDATE SET times = touched_repos.times + 1;"
            )
        };
        touched.iter().map(count_up).collect()
    }
}

impl Db {
    /// Starts a new generation if many repositories have been touched in this one.
    pub async fn keep_version_small(&self) -> Result<()> {
        if self.version().await?.touches.len() > MOST_TOUCHED {
            let transaction = self.begin(Scope::Repos(Vec::new())).await?;
            transaction.commit(&Version::advance(self.engine, true, &BTreeSet::new())).await?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct VersionReads {
    started: AtomicU64,
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    /// The number of the read.
    number: u64,
    version: Version,
    touches_as_read: Option<String>,
    /// Why it failed, if it did.
    failure: Option<String>,
}

impl VersionReads {
    /// Concurrent callers share one query, but only one that started after they arrived.
    pub async fn read(&self, db: &Db) -> Result<Version> {
        let arrived_after = self.started.load(Ordering::SeqCst);
        let mut latest = self.latest.lock().await;
        if latest.number <= arrived_after {
            let number = self.started.fetch_add(1, Ordering::SeqCst) + 1;
            let outcome = latest.refresh(db).await;
            latest.number = number;
            latest.failure = outcome.as_ref().err().map(Error::detailed);
            outcome?;
        }
        // A failure is shared too; otherwise callers would each wait out an outage in turn.
        match latest.failure.clone() {
            Some(cause) => Err(Error::Disconnected { cause, is_repeatable: false }),
            None => Ok(latest.version.clone()),
        }
    }
}

impl Latest {
    async fn refresh(&mut self, db: &Db) -> Result<()> {
        let touches = "(SELECT string_agg(repo_id || ':' || times, ' ') FROM touched_repos)";
        let sql = format!("SELECT generation, {touches}, {} FROM installation", schema::STORED);
        let mut row = db.read(&sql, &[]).await?.pop().ok_or_else(|| Error::internal("the installation has no row"))?;
        let (generation, touches, schema): (i64, Option<String>, i64) = row.take()?;
        db.note_schema(schema);
        self.version.generation = generation;
        if touches != self.touches_as_read {
            let parse = |pair: &str| {
                let (repo, times) = pair.split_once(':')?;
                Some((RepoId(repo.parse().ok()?), times.parse().ok()?))
            };
            self.version.touches =
                Arc::new(touches.iter().flat_map(|text| text.split(' ')).filter_map(parse).collect());
            self.touches_as_read = touches;
        }
        Ok(())
    }
}
