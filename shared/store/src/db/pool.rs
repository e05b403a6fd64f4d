//! The connections of a process. Every wait on one has a deadline, and one that was left half-way is never used again.
//!
//! sqlx's own pool pings each connection that comes back, without a deadline, so a silent one would be lost to it for good.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use futures::{FutureExt, TryStreamExt};
use parking_lot::Mutex;
use repoyard_base::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::LOCK_PATIENCE;
use super::connection::{Connection, Reply, Statement, lost};
use super::postgres::Server;
use super::sqlite::{Location, Sqlite};
use super::value::Row;
use super::watchdog::{Verdict, Watchdog};

/// For how long connecting is tried again, which hides a restart of the server.
const CONNECT_PATIENCE: Duration = Duration::from_secs(8);
const ONE_CONNECT_PATIENCE: Duration = Duration::from_secs(3);
/// The longest wait for a statement that the server is at work on.
const STATEMENT_PATIENCE: Duration = Duration::from_secs(120);
/// How often a wait asks the watchdog.
const BEAT: Duration = Duration::from_millis(400);
/// A connection is given up after this many beats without news, or after a quarter of them if the server is waiting too.
const MOST_DOUBT: u32 = 20;

pub(super) enum Target {
    Sqlite(Location),
    Postgres(Arc<Server>, Arc<Watchdog>),
}

pub(super) struct Pool {
    pub target: Target,
    idle: Mutex<Vec<Connection>>,
    places: Arc<Semaphore>,
    /// By how many milliseconds the server's clock is ahead of ours.
    pub clock_ahead: AtomicI64,
}

/// A connection that goes back to the pool when this is dropped, if it is fit to.
pub(super) struct Loan {
    pool: Arc<Pool>,
    /// Absent while a statement runs, so that abandoning the statement closes the connection.
    connection: Option<Connection>,
    /// Set while it has a transaction or a setting that the next user would not expect.
    pub is_spoiled: bool,
    _place: OwnedSemaphorePermit,
}

impl Pool {
    pub fn new(target: Target, size: usize) -> Arc<Self> {
        let places = Arc::new(Semaphore::new(size));
        Arc::new(Self { target, idle: Mutex::default(), places, clock_ahead: AtomicI64::new(0) })
    }

    pub async fn borrow(self: &Arc<Self>) -> Result<Loan> {
        let place = timeout(LOCK_PATIENCE, self.places.clone().acquire_owned()).await;
        let place = place.map_err(|_| Error::Busy("every database connection is in use".to_owned()))?;
        let idle = self.idle.lock().pop();
        let connection = match idle {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        Ok(Loan {
            pool: self.clone(),
            connection: Some(connection),
            is_spoiled: false,
            _place: place.map_err(Error::internal)?,
        })
    }

    async fn connect(&self) -> Result<Connection> {
        let server = match &self.target {
            Target::Sqlite(location) => return Sqlite::connect(location).await.map(Connection::Sqlite),
            Target::Postgres(server, _) => server,
        };
        let started = Instant::now();
        loop {
            match timeout(ONE_CONNECT_PATIENCE, server.connect()).await.unwrap_or_else(|_| Err(lost("timed out"))) {
                Ok((connection, ahead)) => {
                    self.clock_ahead.store(ahead, Ordering::Relaxed);
                    return Ok(connection);
                }
                Err(Error::Disconnected { cause, .. }) if started.elapsed() > CONNECT_PATIENCE => {
                    return Err(Error::Disconnected { cause, is_repeatable: false });
                }
                Err(Error::Disconnected { .. }) => sleep(BEAT / 2).await,
                Err(error) => return Err(error),
            }
        }
    }

    /// Waits up to `patience` for an answer from the session `backend`, but no longer than the server is at work on it.
    pub async fn supervise<T>(
        &self,
        backend: Option<i64>,
        patience: Duration,
        answer: impl Future<Output = T>,
    ) -> Result<T> {
        let mut answer = std::pin::pin!(answer);
        let since = Instant::now();
        // Beats are counted rather than time, so that a process that was itself held up does not blame its connection.
        let mut doubt = 0;
        for _ in 0..patience.as_millis() / BEAT.as_millis() {
            if let Ok(answer) = timeout(BEAT, &mut answer).await {
                return Ok(answer);
            }
            if let (Target::Postgres(_, watchdog), Some(backend)) = (&self.target, backend) {
                doubt = match watchdog.verdict(backend, since) {
                    Verdict::AtWork => 0,
                    Verdict::Silent => doubt + 4,
                    Verdict::Unknown => doubt + 1,
                };
            }
            if doubt >= MOST_DOUBT {
                tracing::warn!("a database connection fell silent, and was given up");
                return Err(lost("the connection fell silent"));
            }
        }
        Err(Error::Database(format!("a statement took more than {} seconds", patience.as_secs()).into()))
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for connection in idle {
            connection.close().await;
        }
    }
}

impl Loan {
    /// Hands each row to `take`, and returns how many rows the last statement changed.
    pub async fn run(&mut self, statement: Statement<'_>, mut take: impl Sink) -> Result<u64> {
        let mut connection = self.take()?;
        let backend = connection.backend();
        let mut replies = connection.send(statement);
        let mut changed = 0;
        let outcome = loop {
            // Most rows are there already, and need no timer.
            let reply = match replies.try_next().now_or_never() {
                Some(reply) => Ok(reply),
                None => self.pool.supervise(backend, STATEMENT_PATIENCE, replies.try_next()).await,
            };
            match reply {
                Ok(Ok(Some(Reply::Row(row)))) => take.take(row).await?,
                Ok(Ok(Some(Reply::Done(rows)))) => changed = rows,
                Ok(Ok(None)) => break Ok(changed),
                Ok(Err(error)) => break Err(error),
                Err(error) => return Err(self.given_up(error)),
            }
        };
        drop(replies);
        if let Err(error @ Error::Disconnected { .. }) = outcome {
            return Err(self.given_up(error));
        }
        self.connection = Some(connection);
        outcome
    }

    /// What befell one connection has likely befallen the idle ones too.
    fn given_up(&self, error: Error) -> Error {
        self.pool.idle.lock().clear();
        error
    }

    /// Takes the connection out for good.
    pub fn take(&mut self) -> Result<Connection> {
        self.connection.take().ok_or_else(|| lost("the connection was given up"))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.pool.idle.lock().extend(self.connection.take().filter(|_| !self.is_spoiled));
    }
}

/// Where a statement's rows go.
pub(super) trait Sink: Send {
    fn take(&mut self, row: Row) -> impl Future<Output = Result<()>> + Send;
}

impl Sink for &mut Vec<Row> {
    async fn take(&mut self, row: Row) -> Result<()> {
        self.push(row);
        Ok(())
    }
}
