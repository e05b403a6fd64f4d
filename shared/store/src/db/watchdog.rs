//! Asks PostgreSQL why a statement takes long, and ends the sessions of a stuck process that others wait for.
//!
//! A fixed deadline could not tell a silent connection from a long query, nor a frozen process from a long change.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use parking_lot::Mutex;
use repoyard_base::Result;

use super::connection::{Connection, Reply, Statement, lost};
use super::postgres::{APPLICATION, Server};

/// How long a session that others wait for may keep the server waiting for its client.
const LONGEST_IDLE_SECONDS: u32 = 3;
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) enum Verdict {
    /// The server is running the statement, or waiting for a lock on its behalf.
    AtWork,
    /// The server is waiting for us, or has no such session.
    Silent,
    Unknown,
}

pub(super) struct Watchdog {
    server: Arc<Server>,
    /// Its own, since all others may be waiting. It is locked for as long as a look takes.
    connection: Arc<tokio::sync::Mutex<Option<Connection>>>,
    /// When the latest look began, and which of this process's sessions it found at work.
    latest: Mutex<Option<(Instant, Vec<i64>)>>,
}

impl Watchdog {
    pub fn new(server: Arc<Server>) -> Arc<Self> {
        Arc::new(Self { server, connection: Arc::default(), latest: Mutex::default() })
    }

    /// What is known of a session that has been waited for `since` then. Starts another look, and never waits for it.
    pub fn verdict(self: &Arc<Self>, backend: i64, since: Instant) -> Verdict {
        let verdict = match &*self.latest.lock() {
            Some((looked, _)) if *looked < since || looked.elapsed() > PATIENCE => Verdict::Unknown,
            Some((_, at_work)) if at_work.contains(&backend) => Verdict::AtWork,
            Some(_) => Verdict::Silent,
            None => Verdict::Unknown,
        };
        if let Ok(mut connection) = self.connection.clone().try_lock_owned() {
            let this = self.clone();
            tokio::spawn(async move {
                let looked = tokio::time::timeout(PATIENCE, this.look(connection.take())).await;
                match looked.unwrap_or_else(|_| Err(lost("timed out"))) {
                    Ok(sound) => *connection = Some(sound),
                    Err(error) => tracing::debug!("cannot ask the database about its sessions: {}", error.detailed()),
                }
                tokio::time::sleep(PATIENCE / 10).await;
            });
        }
        verdict
    }

    async fn look(&self, connection: Option<Connection>) -> Result<Connection> {
        let mut connection = match connection {
            Some(connection) => connection,
            None => self.server.connect().await?.0,
        };
        let began = Instant::now();
        let replies: Vec<_> = connection.send(Statement::Script(&look_sql())).try_collect().await?;
        let mut at_work = Vec::new();
        for reply in replies {
            let Reply::Row(mut row) = reply else { continue };
            match row.take()? {
                (backend, None) => at_work.push(backend),
                (backend, Some::<String>(process)) => {
                    tracing::warn!(backend, process, "ended a stuck database session that others were waiting for");
                }
            }
        }
        *self.latest.lock() = Some((began, at_work));
        Ok(connection)
    }
}

/// Lists our sessions that are at work, and those that it ended, with the name of their process.
///
/// A process that has begun no statement for that long is frozen, since it would at least have asked this. All its
/// transactions go at once; otherwise each would get the lock in turn and hold it for as long again.
fn look_sql() -> String {
    format!(
        "WITH ours AS MATERIALIZED (
            SELECT *, wait_event_type IS NOT DISTINCT FROM 'Client' AS awaits_client, now() - interval '{LONGEST_IDLE_SECONDS} s' AS long_ago
            FROM pg_stat_activity
            WHERE datname = current_database() AND usename = session_user AND application_name LIKE '{APPLICATION} %'
        ), blockers AS (
            SELECT unnest(pg_blocking_pids(pid)) AS pid FROM ours WHERE wait_event_type = 'Lock'
        ), frozen AS (
            SELECT application_name FROM ours GROUP BY 1
            HAVING bool_and(state_change < long_ago) AND bool_or(pid IN (SELECT pid FROM blockers))
        ), stuck AS MATERIALIZED (
            SELECT pid, application_name FROM ours
            WHERE (awaits_client AND state_change < long_ago AND pid IN (SELECT pid FROM blockers))
                OR (application_name IN (SELECT * FROM frozen) AND xact_start IS NOT NULL)
        )
        SELECT pid, application_name FROM stuck WHERE pg_terminate_backend(pid)
        UNION ALL
        SELECT pid, NULL FROM ours
        WHERE application_name = current_setting('application_name') AND state = 'active' AND NOT awaits_client"
    )
}
