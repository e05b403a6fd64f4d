//! Transactions, and the locks that order them.

use std::time::Instant;

use repoyard_base::ids::RepoId;
use repoyard_base::{Error, Result};
use tokio::sync::OwnedSemaphorePermit;

use super::connection::Statement;
use super::pool::Loan;
use super::{Db, Engine, Param, Row, schema};

/// The key of PostgreSQL's advisory lock on everything. A repository's key is its id.
pub(super) const SITE_LOCK: i64 = -1;

/// What a transaction has to itself, so that a check made in it still holds at its commit.
///
/// On SQLite every transaction has the whole database to itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Everything: for a change to names, accounts, grants or settings.
    Site,
    /// These repositories' jobs, tips, locks and mirror health. Nothing else can change meanwhile but other repositories'.
    Repos(Vec<RepoId>),
}

impl Scope {
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Site, _) => true,
            (Self::Repos(own), Self::Repos(wanted)) => wanted.iter().all(|repo| own.contains(repo)),
            (Self::Repos(_), Self::Site) => false,
        }
    }

    /// Advisory locks write no row. They are taken in one order, so that two transactions cannot wait for each other.
    fn locks(&self) -> String {
        let Self::Repos(repos) = self else { return format!("SELECT pg_advisory_xact_lock({SITE_LOCK});") };
        let mut repos = repos.clone();
        repos.sort();
        let own: String = repos.iter().map(|repo| format!("SELECT pg_advisory_xact_lock({repo});")).collect();
        format!("SELECT pg_advisory_xact_lock_shared({SITE_LOCK});{own}")
    }
}

/// Dropping it closes its connection, which rolls it back.
pub struct Transaction {
    loan: Loan,
    pub scope: Scope,
    last_statement: Instant,
    _turns: Vec<OwnedSemaphorePermit>,
}

impl Db {
    pub async fn begin(&self, scope: Scope) -> Result<Transaction> {
        let started = Instant::now();
        let _turns = self.turns(scope == Scope::Site, started).await?;
        let begin = match self.engine {
            Engine::Sqlite => "BEGIN IMMEDIATE;".to_owned(),
            Engine::Postgres => format!("BEGIN ISOLATION LEVEL READ COMMITTED; {}", scope.locks()),
        };
        let script = format!("{begin} SELECT {}", schema::STORED);
        let (loan, mut rows, _) = self.run_afresh(Statement::Script(&script), started, true).await?;
        self.locked_since.lock().take();
        let transaction = Transaction { loan, scope, last_statement: Instant::now(), _turns };
        self.note_schema(rows.pop().map_or(Ok(0), |mut row| row.take())?);
        self.require_known_schema().map(|()| transaction)
    }

    /// For another program's database: from here on, all reads see one moment.
    pub async fn begin_snapshot(&self) -> Result<Transaction> {
        let begin = if self.engine == Engine::Sqlite { "BEGIN" } else { "BEGIN ISOLATION LEVEL REPEATABLE READ" };
        let (loan, ..) = self.run_afresh(Statement::Script(begin), Instant::now(), true).await?;
        Ok(Transaction { loan, scope: Scope::Site, last_statement: Instant::now(), _turns: Vec::new() })
    }
}

impl Transaction {
    /// Returns the statement's rows, and how many it changed.
    pub async fn run(&mut self, sql: &str, params: &[Param]) -> Result<(Vec<Row>, u64)> {
        let mut rows = Vec::new();
        let changed = self.loan.run(Statement::One(sql, params), &mut rows).await?;
        self.last_statement = Instant::now();
        Ok((rows, changed))
    }

    /// Shows the server that this process is getting on. Call it between the steps of long work outside the database.
    pub async fn pulse(&mut self) -> Result<()> {
        if self.last_statement.elapsed().as_millis() > 500 {
            self.run("SELECT 1", &[]).await?;
        }
        Ok(())
    }

    /// Runs `last_words`, which are statements that end in semicolons, and commits.
    pub async fn commit(mut self, last_words: &str) -> Result<()> {
        // Also without last words a statement comes first: COMMIT alone would roll a failed transaction back and succeed.
        let script = format!("SELECT 1; {last_words} COMMIT");
        match self.loan.run(Statement::Script(&script), &mut Vec::new()).await {
            // Nobody knows whether it arrived.
            Err(Error::Disconnected { cause, .. }) => return Err(Error::Disconnected { cause, is_repeatable: false }),
            outcome => outcome?,
        };
        self.loan.is_spoiled = false;
        Ok(())
    }

    pub async fn roll_back(mut self) {
        self.loan.is_spoiled = self.loan.run(Statement::Script("ROLLBACK"), &mut Vec::new()).await.is_err();
    }
}
