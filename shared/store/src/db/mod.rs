//! The connection to SQLite or PostgreSQL, behind one set of queries.

#[macro_use]
mod value;
mod batches;
mod conditions;
mod connection;
mod foreign;
mod listing;
mod open;
mod pool;
mod postgres;
mod schema;
mod sqlite;
mod transaction;
mod version;
mod watchdog;

use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use self::batches::Batches;
pub use self::conditions::Conditions;
use self::connection::{Statement, locked};
pub use self::foreign::Foreign;
pub use self::listing::Listing;
use self::pool::{Loan, Pool};
pub use self::transaction::{Scope, Transaction};
pub use self::value::{Cell, Column, Json, Param, Record, Row, ToParam, id_list, placeholders};
pub use self::version::Version;
use self::version::VersionReads;

/// How long a change waits for others, in this process and in the database together.
const LOCK_PATIENCE: Duration = Duration::from_secs(25);
const CHECK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

#[derive(Clone)]
pub struct Db {
    pub engine: Engine,
    pool: Arc<Pool>,
    /// Fewer than the pool has connections, so that waiting transactions leave some to reads.
    writers: Arc<Semaphore>,
    /// Transactions on the whole site queue here, in order, rather than each on a connection.
    site_writer: Arc<Semaphore>,
    /// The highest schema version that the database has been seen to have.
    schema: Arc<AtomicI64>,
    version: Arc<VersionReads>,
    /// Since when every write has found SQLite locked.
    locked_since: Arc<Mutex<Option<Instant>>>,
}

impl Db {
    /// The time by the database's clock. Processes compare leases by it, since their own clocks may differ.
    pub fn now(&self) -> Time {
        Time(Time::now().0 + self.pool.clock_ahead.load(Ordering::Relaxed))
    }

    /// A condition that holds until a newer program migrates the database.
    pub fn schema_is_known(&self) -> String {
        format!("{} <= {}", schema::STORED, schema::known())
    }

    fn note_schema(&self, version: i64) {
        self.schema.fetch_max(version, Ordering::SeqCst);
    }

    /// Fails once a newer program has migrated the database, after which this one must not write to it.
    pub fn require_known_schema(&self) -> Result<()> {
        let version = self.schema.load(Ordering::SeqCst);
        if version > schema::known() { Err(schema::too_new(version)) } else { Ok(()) }
    }

    pub async fn read(&self, sql: &str, params: &[Param]) -> Result<Vec<Row>> {
        Ok(self.run_afresh(Statement::One(sql, params), Instant::now(), false).await?.1)
    }

    /// Runs one writing statement outside any transaction. It may run twice, if its connection is lost.
    pub async fn write(&self, sql: &str, params: &[Param]) -> Result<(Vec<Row>, u64)> {
        self.require_known_schema()?;
        let started = Instant::now();
        let _turns = if self.engine == Engine::Sqlite { self.turns(false, started).await? } else { Vec::new() };
        let (_, rows, changed) = self.run_afresh(Statement::One(sql, params), started, false).await?;
        self.locked_since.lock().take();
        Ok((rows, changed))
    }

    async fn turns(&self, is_site_wide: bool, started: Instant) -> Result<Vec<OwnedSemaphorePermit>> {
        let mut turns = Vec::new();
        for queue in is_site_wide.then_some(&self.site_writer).into_iter().chain([&self.writers]) {
            let turn = tokio::time::timeout_at((started + LOCK_PATIENCE).into(), queue.clone().acquire_owned()).await;
            turns.push(turn.map_err(|_| locked())?.map_err(Error::internal)?);
        }
        Ok(turns)
    }

    /// Runs a statement on any connection. It tries once more if that is lost, and on while the database is locked.
    async fn run_afresh(
        &self,
        statement: Statement<'_>,
        started: Instant,
        begins: bool,
    ) -> Result<(Loan, Vec<Row>, u64)> {
        let mut was_lost = false;
        loop {
            let mut loan = self.pool.borrow().await?;
            loan.is_spoiled = begins;
            let mut rows = Vec::new();
            match loan.run(statement, &mut rows).await {
                Ok(changed) => return Ok((loan, rows, changed)),
                Err(Error::Disconnected { .. }) if !was_lost => was_lost = true,
                Err(Error::Busy(_)) if started.elapsed() < LOCK_PATIENCE => {
                    self.locked_since.lock().get_or_insert_with(Instant::now);
                    tokio::time::sleep(Duration::from_millis(5)).await
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// The database's version as of a moment after this call began.
    pub async fn version(&self) -> Result<Version> {
        self.version.read(self).await
    }

    /// Fails unless the database answers, and would take this process's writes.
    pub async fn check(&self) -> Result<()> {
        let answer = tokio::time::timeout(CHECK_PATIENCE, self.version()).await;
        answer.map_err(|_| Error::Setup("the database does not answer, or is a standby".to_owned()))??;
        if self.locked_since.lock().is_some_and(|since| since.elapsed() > LOCK_PATIENCE / 2) {
            return Err(Error::Stuck("another process keeps holding the SQLite file".to_owned()));
        }
        self.require_known_schema()
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}
