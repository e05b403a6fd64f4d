//! One unit of work: queries, and what must happen with or after its commit.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use repoyard_base::ids::{JobId, RepoId};
use repoyard_base::{Error, Result};

use crate::db::{Db, Engine, Param, Record, Row, Scope, Transaction, Version, placeholders};
use crate::moves;
use crate::queue::Queue;
use crate::storage::scan::Found;
use crate::storage::{Journal, Lock, Move, Staging, Storage};

/// Both databases allow at least 32,766 bound values in a statement.
const VALUES_PER_INSERT: usize = 4000;

/// Reads run on the pool until [`Unit::begin`], and in the transaction from then on. Dropping it rolls everything back.
pub struct Unit {
    db: Db,
    storage: Storage,
    queue: Queue,
    write: Option<Write>,
    locks: Vec<Lock>,
    stagings: Vec<Staging>,
}

struct Write {
    /// Never locked: the mutex only lets a `&Unit` be held across an await.
    transaction: Mutex<Transaction>,
    effects: Effects,
    /// Others' journals that were there once the transaction had its locks. `None` until they are needed.
    journals: Option<Vec<Journal>>,
}

#[derive(Default)]
struct Effects {
    changed_site: bool,
    touched: BTreeSet<RepoId>,
    moves: Vec<Move>,
    queued: Vec<JobId>,
    ended: Vec<JobId>,
}

impl Unit {
    pub fn new(db: Db, storage: Storage, queue: Queue) -> Self {
        Self { db, storage, queue, write: None, locks: Vec::new(), stagings: Vec::new() }
    }

    pub fn engine(&self) -> Engine {
        self.db.engine
    }

    /// Begins a transaction, unless one has begun that covers `scope`. Returns whether it did. Do slow work before, not after.
    pub async fn begin(&mut self, scope: Scope) -> Result<bool> {
        match self.write.as_mut().map(|write| write.transaction.get_mut().scope.covers(&scope)) {
            Some(true) => Ok(false),
            // Two transactions that widened their scopes would wait for each other.
            Some(false) => Err(Error::Internal(format!("the transaction does not cover {scope:?}"))),
            None => {
                let transaction = Mutex::new(self.db.begin(scope).await?);
                self.write = Some(Write { transaction, effects: Effects::default(), journals: None });
                Ok(true)
            }
        }
    }

    fn write(&mut self) -> Result<&mut Write> {
        self.write.as_mut().ok_or_else(|| Error::internal("no transaction has begun"))
    }

    /// Makes the transaction and its directory moves take effect, then announces its jobs.
    pub async fn commit(&mut self) -> Result<()> {
        let held = (std::mem::take(&mut self.locks), std::mem::take(&mut self.stagings));
        let Some(Write { transaction, effects, .. }) = self.write.take() else { return Ok(()) };
        let transaction = transaction.into_inner();
        let advance = Version::advance(self.db.engine, effects.changed_site, &effects.touched);
        if effects.moves.is_empty() {
            transaction.commit(&advance).await?;
        } else {
            let storage = self.storage.clone();
            let db = self.db.clone();
            // In a task of its own, so that dropping the caller cannot stop it between disk and database.
            let task = tokio::spawn(async move {
                let _held = held;
                moves::commit(&storage, &db, transaction, effects.moves, &advance).await
            });
            task.await.map_err(Error::internal)??;
        }
        self.queue.announce(&effects.queued, &effects.ended);
        Ok(())
    }

    /// Gives up the transaction, if there is one.
    pub async fn roll_back(&mut self) {
        if let Some(write) = self.write.take() {
            write.transaction.into_inner().roll_back().await;
        }
        self.locks.clear();
        self.stagings.clear();
    }

    /// See [`Transaction::pulse`].
    pub async fn pulse(&mut self) -> Result<()> {
        self.write()?.transaction.get_mut().pulse().await
    }

    /// Whether another transaction's moves that concern `name` have not been settled. This needs no transaction.
    pub async fn is_in_doubt(&self, name: &str) -> Result<bool> {
        Ok(self.storage.off_thread(Storage::journals).await?.iter().any(|journal| journal.concerns(name)))
    }

    /// Makes the disk agree with the database at `name`, which must lie in the transaction's scope.
    pub async fn settle(&mut self, name: &str) -> Result<()> {
        let storage = self.storage.clone();
        let write = self.write()?;
        let mut journals = match write.journals.take() {
            Some(journals) => journals,
            None => storage.off_thread(Storage::journals).await?,
        };
        let concerned = journals.extract_if(.., |journal| journal.concerns(name)).collect();
        if !moves::settle(&storage, write.transaction.get_mut(), concerned).await?.is_empty() {
            return Err(Error::Stuck("a process that has stopped answering was moving this repository".to_owned()));
        }
        write.journals = Some(journals);
        self.pulse().await
    }

    /// What lies at `name` in the root, once that is settled.
    pub async fn inspect(&mut self, name: &str) -> Result<Found> {
        self.settle(name).await?;
        self.storage.inspect(name).await
    }

    /// Keeps a repository lock until the commit. Take these before [`Self::begin`].
    pub fn hold(&mut self, lock: Lock) {
        self.locks.push(lock);
    }

    /// Keeps a staging folder until the commit, which moves something out of it or into it.
    pub fn keep(&mut self, staging: Staging) {
        self.stagings.push(staging);
    }

    pub async fn move_at_commit(&mut self, step: Move) -> Result<()> {
        self.settle(&step.from).await?;
        self.settle(&step.to).await?;
        self.write().map(|write| write.effects.moves.push(step))
    }

    pub fn announce_queued(&mut self, job: JobId) -> Result<()> {
        self.write().map(|write| write.effects.queued.push(job))
    }

    pub fn announce_ended(&mut self, job: JobId) -> Result<()> {
        self.write().map(|write| write.effects.ended.push(job))
    }

    /// Runs a statement that alters what callers can read, and so outdates caches. Its scope is the site.
    pub async fn change(&mut self, sql: &str, params: Vec<Param>) -> Result<u64> {
        self.write()?.effects.changed_site = true;
        self.record(sql, params).await
    }

    /// As [`Self::change`], for a statement with `RETURNING`.
    pub async fn change_returning<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<T> {
        self.write()?.effects.changed_site = true;
        self.one(sql, params).await
    }

    /// As [`Self::change`], for a statement that alters only one repository's state, tip, lock or mirror health.
    ///
    /// It outdates only what shows that repository. Its id is `$1`, and `more` follow.
    pub async fn touch(&mut self, repo: RepoId, sql: &str, more: Vec<Param>) -> Result<u64> {
        let changed = self.record(sql, [params![repo], more].concat()).await?;
        self.write()?.effects.touched.extend((changed > 0).then_some(repo));
        Ok(changed)
    }

    /// Inserts rows in few statements. `target` is a table with its column list.
    pub async fn insert_many(&mut self, target: &str, rows: Vec<Vec<Param>>) -> Result<()> {
        let Some(width) = rows.first().map(Vec::len) else { return Ok(()) };
        for chunk in rows.chunks(VALUES_PER_INSERT / width) {
            let groups: Vec<_> = (0..chunk.len())
                .map(|row| match self.engine() {
                    // SQLite looks each numbered placeholder up by a linear search.
                    Engine::Sqlite => format!("({})", vec!["?"; width].join(", ")),
                    Engine::Postgres => format!("({})", placeholders(1 + row * width, width)),
                })
                .collect();
            self.change(&format!("INSERT INTO {target} VALUES {}", groups.join(", ")), chunk.concat()).await?;
        }
        Ok(())
    }

    /// Runs a bookkeeping statement that no cached answer depends on. Outside a transaction it may run twice.
    pub async fn record(&mut self, sql: &str, params: Vec<Param>) -> Result<u64> {
        Ok(self.run(sql, &params, true).await?.1)
    }

    /// As [`Self::record`], for a statement with `RETURNING`.
    pub async fn record_returning<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<T>> {
        self.run(sql, &params, true).await?.0.into_iter().map(|mut row| row.take()).collect()
    }

    pub async fn rows(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<Row>> {
        Ok(self.run(sql, &params, false).await?.0)
    }

    /// Boxed, since callers' futures would otherwise each hold its large state many times.
    fn run<'a>(
        &'a mut self,
        sql: &'a str,
        params: &'a [Param],
        writes: bool,
    ) -> BoxFuture<'a, Result<(Vec<Row>, u64)>> {
        Box::pin(async move {
            match &mut self.write {
                Some(write) => write.transaction.get_mut().run(sql, params).await,
                None if writes => self.db.write(sql, params).await,
                None => Ok((self.db.read(sql, params).await?, 0)),
            }
        })
    }

    pub async fn all<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<T>> {
        self.rows(sql, params).await?.into_iter().map(|mut row| row.take()).collect()
    }

    pub async fn optional<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Option<T>> {
        Ok(self.all(sql, params).await?.into_iter().next())
    }

    pub async fn one<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<T> {
        self.optional(sql, params).await?.ok_or_else(|| Error::Conflict("the object was removed meanwhile".to_owned()))
    }

    pub async fn exists(&mut self, sql: &str, params: Vec<Param>) -> Result<bool> {
        Ok(!self.rows(&format!("{sql} LIMIT 1"), params).await?.is_empty())
    }
}
