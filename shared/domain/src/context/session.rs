//! The domain's way into the store. Other crates can begin and commit a session, but run no SQL in it.

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId, UserId};
use repoyard_base::{Error, Result};
use repoyard_store::Unit;
use repoyard_store::db::{Engine, Param, Record, Row, Scope};
use repoyard_store::storage::scan::Found;
use repoyard_store::storage::{Lock, Move, Staging};

use super::{Actor, Yard};

/// A [`Unit`] of work in one installation. Dropping it rolls everything back.
pub struct Session {
    pub yard: Yard,
    unit: Unit,
    /// Whose standing each transaction checks first.
    actor: Option<Actor>,
}

impl Session {
    pub(super) fn new(yard: Yard, unit: Unit) -> Self {
        Self { yard, unit, actor: None }
    }

    /// Makes every transaction fail if, by the time it begins, the actor has lost their account, key or admin flag.
    pub fn on_behalf_of(&mut self, actor: &Actor) {
        self.actor = Some(actor.clone());
    }

    /// Checks that the account, its admin flag and its key are still what they were when the actor was identified.
    pub async fn confirm(&mut self, actor: &Actor) -> Result<()> {
        if actor.id == UserId::SYSTEM || actor.is_anonymous() {
            return Ok(());
        }
        let unchanged = "SELECT 1 FROM users WHERE id = $1 AND active = 1 AND admin >= $2 \
            AND ($3 IS NULL OR EXISTS (SELECT 1 FROM api_keys WHERE id = $3))";
        let has_expired = actor.expiring_key().is_some_and(|(_, end)| end <= Time::now());
        if has_expired || !self.exists(unchanged, params![actor.id, actor.admin, actor.key.map(|key| key.id)]).await? {
            return Err(Error::Forbidden("the user's access was revoked meanwhile".to_owned()));
        }
        Ok(())
    }

    /// Begins a transaction that has the whole site to itself, unless one has begun. Do slow work before, not after.
    pub async fn begin(&mut self) -> Result<()> {
        self.begin_in(Scope::Site).await
    }

    /// Begins one that has a repository's jobs, tip, lock and mirror health to itself, and waits for no other repository's.
    pub async fn begin_on(&mut self, repo: RepoId) -> Result<()> {
        self.begin_in(Scope::Repos(vec![repo])).await
    }

    /// Begins one, unless any has begun, for rows that nobody else writes.
    pub(crate) async fn begin_any(&mut self) -> Result<()> {
        self.begin_in(Scope::Repos(Vec::new())).await
    }

    pub(crate) async fn begin_in(&mut self, scope: Scope) -> Result<()> {
        if !self.unit.begin(scope).await? {
            return Ok(());
        }
        let Some(actor) = self.actor.clone() else { return Ok(()) };
        let confirmed = self.confirm(&actor).await;
        if confirmed.is_err() {
            self.roll_back().await;
        }
        confirmed
    }

    pub async fn commit(&mut self) -> Result<()> {
        self.unit.commit().await
    }

    pub async fn roll_back(&mut self) {
        self.unit.roll_back().await;
    }
}

/// These are the [`Unit`]'s own, and documented there.
impl Session {
    pub(crate) fn engine(&self) -> Engine {
        self.unit.engine()
    }

    pub(crate) fn hold(&mut self, lock: Lock) {
        self.unit.hold(lock);
    }

    pub(crate) fn keep(&mut self, staging: Staging) {
        self.unit.keep(staging);
    }

    pub(crate) async fn is_in_doubt(&self, name: &str) -> Result<bool> {
        self.unit.is_in_doubt(name).await
    }

    pub(crate) async fn settle(&mut self, name: &str) -> Result<()> {
        self.unit.settle(name).await
    }

    pub(crate) async fn inspect(&mut self, name: &str) -> Result<Found> {
        self.unit.inspect(name).await
    }

    pub(crate) async fn move_at_commit(&mut self, step: Move) -> Result<()> {
        self.unit.move_at_commit(step).await
    }

    pub(crate) fn announce_queued(&mut self, job: JobId) -> Result<()> {
        self.unit.announce_queued(job)
    }

    pub(crate) fn announce_ended(&mut self, job: JobId) -> Result<()> {
        self.unit.announce_ended(job)
    }

    pub(crate) async fn change(&mut self, sql: &str, params: Vec<Param>) -> Result<u64> {
        self.begin().await?;
        self.unit.change(sql, params).await
    }

    pub(crate) async fn touch(&mut self, repo: RepoId, sql: &str, more: Vec<Param>) -> Result<u64> {
        self.begin_on(repo).await?;
        self.unit.touch(repo, sql, more).await
    }

    pub(crate) async fn change_returning<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<T> {
        self.begin().await?;
        self.unit.change_returning(sql, params).await
    }

    pub(crate) async fn insert_many(&mut self, target: &str, rows: Vec<Vec<Param>>) -> Result<()> {
        self.begin().await?;
        self.unit.insert_many(target, rows).await
    }

    pub(crate) async fn record(&mut self, sql: &str, params: Vec<Param>) -> Result<u64> {
        self.unit.record(sql, params).await
    }

    pub(crate) async fn record_returning<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<T>> {
        self.unit.record_returning(sql, params).await
    }

    pub(crate) async fn rows(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<Row>> {
        self.unit.rows(sql, params).await
    }

    pub(crate) async fn all<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<T>> {
        self.unit.all(sql, params).await
    }

    pub(crate) async fn optional<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Option<T>> {
        self.unit.optional(sql, params).await
    }

    pub(crate) async fn one<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<T> {
        self.unit.one(sql, params).await
    }

    pub(crate) async fn exists(&mut self, sql: &str, params: Vec<Param>) -> Result<bool> {
        self.unit.exists(sql, params).await
    }
}
