//! One unit of work: queries, and what must happen with or after its commit.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use repoyard_base::ids::{JobId, RepoId};
use repoyard_base::{Error, Result};
use sqlx::{Any, Transaction};
use tokio::sync::OwnedMutexGuard;

use crate::db::{self, Db, Engine, Param, Record, Row, Version, failed, placeholders};
use crate::queue::Queue;
use crate::storage::{Lock, Move, Staging, Storage};

/// Both databases allow at least 32,766 bound values in a statement.
const VALUES_PER_INSERT: usize = 4000;

/// Reads run on the pool until [`Unit::begin`], and in the transaction from then on.
///
/// Transactions take one installation-wide write lock. So a check made after `begin` still holds at
/// the commit, on both databases. Dropping the unit rolls everything back.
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
    transaction: Mutex<Transaction<'static, Any>>,
    changed: bool,
    touched: BTreeSet<RepoId>,
    moves: Vec<Move>,
    queued: Vec<JobId>,
    ended: Vec<JobId>,
    _turn: OwnedMutexGuard<()>,
}

impl Unit {
    pub fn new(db: Db, storage: Storage, queue: Queue) -> Self {
        Self { db, storage, queue, write: None, locks: Vec::new(), stagings: Vec::new() }
    }

    pub fn engine(&self) -> Engine {
        self.db.engine
    }

    pub fn has_begun(&self) -> bool {
        self.write.is_some()
    }

    /// Takes the write lock, unless this unit has it. Do slow work before, not after.
    pub async fn begin(&mut self) -> Result<()> {
        self.write().await.map(drop)
    }

    async fn write(&mut self) -> Result<&mut Write> {
        if self.write.is_none() {
            let _turn = self.db.writer_turn().await;
            let transaction = Mutex::new(lock_database(&self.db).await?);
            let touched = BTreeSet::new();
            self.write = Some(Write {
                transaction,
                changed: false,
                touched,
                moves: vec![],
                queued: vec![],
                ended: vec![],
                _turn,
            });
        }
        self.write.as_mut().ok_or_else(|| Error::Internal("the transaction is gone".to_owned()))
    }

    /// Makes the transaction and its directory moves take effect, then announces its jobs.
    pub async fn commit(&mut self) -> Result<()> {
        let held = (std::mem::take(&mut self.locks), std::mem::take(&mut self.stagings));
        let Some(Write { transaction, changed, touched, moves, queued, ended, _turn }) = self.write.take() else {
            return Ok(());
        };
        let mut transaction = transaction.into_inner();
        if changed || !touched.is_empty() {
            let touched: String = touched.iter().filter(|_| !changed).map(|id| format!("{id} ")).collect();
            let values = [Param::Int(Some(rand::random())), Param::Text(Some(touched))];
            db::query(&Version::advance(), &values).execute(&mut *transaction).await.map_err(failed)?;
        }
        if moves.is_empty() {
            transaction.commit().await.map_err(failed)?;
        } else {
            self.storage.commit_with_moves(transaction, moves, held).await?;
        }
        self.queue.announce(&queued, &ended);
        Ok(())
    }

    /// Gives up the transaction, if there is one.
    pub async fn roll_back(&mut self) {
        if let Some(write) = self.write.take() {
            // A failed rollback means a dead connection, which rolls back too.
            write.transaction.into_inner().rollback().await.ok();
        }
        self.locks.clear();
        self.stagings.clear();
    }

    /// Undoes directory moves whose transaction never committed.
    pub async fn repair_moves(&mut self) -> Result<()> {
        if self.storage.has_unsettled_moves().await {
            self.begin().await?;
            let committed = self.one("SELECT last_moves FROM installation", vec![]).await?;
            self.storage.settle_moves(committed).await?;
        }
        Ok(())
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
        self.write().await.map(|write| write.moves.push(step))
    }

    pub async fn announce_queued(&mut self, job: JobId) -> Result<()> {
        self.write().await.map(|write| write.queued.push(job))
    }

    pub async fn announce_ended(&mut self, job: JobId) -> Result<()> {
        self.write().await.map(|write| write.ended.push(job))
    }

    /// Runs a statement in the transaction that alters what callers can read, and so outdates caches.
    pub async fn change(&mut self, sql: &str, params: Vec<Param>) -> Result<u64> {
        self.write().await?.changed = true;
        self.record(sql, params).await
    }

    /// As [`Self::change`], for a statement that alters only one repository's tip, lock or mirror health.
    ///
    /// On a server with many mirrors these come all the time, so they outdate only what shows that repository.
    /// Its id is `$1`, and `more` follow.
    pub async fn touch(&mut self, repo: RepoId, sql: &str, more: Vec<Param>) -> Result<u64> {
        self.write().await?.touched.insert(repo);
        self.record(sql, [params![repo], more].concat()).await
    }

    /// As [`Self::change`], for a statement with `RETURNING`.
    pub async fn change_returning<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<T> {
        self.write().await?.changed = true;
        self.one(sql, params).await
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

    /// Runs a bookkeeping statement that no cached answer depends on. It needs no transaction.
    pub fn record<'a>(&'a mut self, sql: &str, params: Vec<Param>) -> BoxFuture<'a, Result<u64>> {
        let query = db::query(sql, &params);
        Box::pin(async move {
            let _turn = self.lone_write_turn().await;
            let done = match &mut self.write {
                Some(write) => query.execute(&mut **write.transaction.get_mut()).await,
                None => query.execute(&self.db.pool).await,
            };
            Ok(done.map_err(failed)?.rows_affected())
        })
    }

    /// As [`Self::record`], for a statement with `RETURNING`.
    pub async fn record_returning<T: Record>(&mut self, sql: &str, params: Vec<Param>) -> Result<Vec<T>> {
        let _turn = self.lone_write_turn().await;
        self.all(sql, params).await
    }

    async fn lone_write_turn(&mut self) -> Option<OwnedMutexGuard<()>> {
        if self.write.is_none() && self.db.engine == Engine::Sqlite { Some(self.db.writer_turn().await) } else { None }
    }

    pub fn rows<'a>(&'a mut self, sql: &str, params: Vec<Param>) -> BoxFuture<'a, Result<Vec<Row>>> {
        let query = db::query(sql, &params);
        Box::pin(async move {
            let rows = match &mut self.write {
                Some(write) => query.fetch_all(&mut **write.transaction.get_mut()).await,
                None => query.fetch_all(&self.db.pool).await,
            };
            Ok(rows.map_err(failed)?.into_iter().map(Row::new).collect())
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

fn lock_database(db: &Db) -> BoxFuture<'static, Result<Transaction<'static, Any>>> {
    let pool = db.pool.clone();
    let engine = db.engine;
    let begin = match engine {
        Engine::Sqlite => "BEGIN IMMEDIATE",
        Engine::Postgres => "BEGIN; SELECT 1 FROM installation FOR UPDATE",
    };
    // In a task of its own: a caller dropped half-way would return the connection with the lock held.
    let task = tokio::spawn(async move { pool.begin_with(begin).await });
    Box::pin(async move { task.await.map_err(Error::internal)?.map_err(failed) })
}
