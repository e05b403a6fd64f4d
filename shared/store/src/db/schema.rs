//! Brings the database to this program's schema, and tells when a newer program has taken it further.

use std::path::Path;
use std::time::Duration;

use repoyard_base::{Error, Result};
use sqlx::ConnectOptions;
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};

use super::Db;
use super::connection::{Connection, Statement};
use super::pool::Target;
use super::transaction::SITE_LOCK;

static SQLITE: Migrator = sqlx::migrate!("../../migrations/sqlite");
static POSTGRES: Migrator = sqlx::migrate!("../../migrations/postgres");

const PATIENCE: Duration = Duration::from_secs(3600);
/// The database's schema version.
pub(super) const STORED: &str = "(SELECT MAX(version) FROM _sqlx_migrations)";

/// The schema version that this program works with.
pub(super) fn known() -> i64 {
    SQLITE.iter().map(|migration| migration.version).max().unwrap_or(0)
}

pub(super) fn too_new(version: i64) -> Error {
    Error::Setup(format!("the database has schema version {version}, from a newer Repoyard; upgrade this program"))
}

pub(super) async fn migrate(db: &Db) -> Result<()> {
    // Most starts need no lock, and so wait for nobody.
    let mut rows = db.read(&format!("SELECT {STORED}"), &[]).await.unwrap_or_default();
    if rows.pop().and_then(|mut row| row.take::<i64>().ok()) == Some(known()) {
        return Ok(());
    }
    let migrated = match &db.pool.target {
        Target::Sqlite(location) => migrate_sqlite(&location.file).await,
        Target::Postgres(..) => migrate_postgres(db).await?,
    };
    migrated.map_err(|error| match error {
        MigrateError::VersionMissing(version) => too_new(version),
        error => {
            Error::Setup(format!("cannot set up the database's tables (is it another program's database?): {error}"))
        }
    })
}

async fn migrate_sqlite(file: &Path) -> Result<(), MigrateError> {
    let options = SqliteConnectOptions::new().filename(file).journal_mode(SqliteJournalMode::Wal);
    let mut connection = options.busy_timeout(Duration::from_secs(30)).disable_statement_logging().connect().await?;
    SQLITE.run_direct(None, &mut connection, false).await?;
    Ok(sqlx::Connection::close(connection).await?)
}

async fn migrate_postgres(db: &Db) -> Result<Result<(), MigrateError>> {
    let mut loan = db.pool.borrow().await?;
    loan.is_spoiled = true;
    // This lets running changes finish. The lock goes with the connection, which is not used again.
    let lock = format!("SET lock_timeout = 0; SELECT pg_advisory_lock({SITE_LOCK})");
    loan.run(Statement::Script(&lock), &mut Vec::new()).await?;
    let Connection::Postgres(mut connection, backend) = loan.take()? else {
        return Err(Error::internal("not PostgreSQL"));
    };
    let migrated =
        db.pool.supervise(Some(backend), PATIENCE, POSTGRES.run_direct(None, &mut connection, false)).await?;
    db.pool.supervise(Some(backend), PATIENCE, sqlx::Connection::close(connection)).await.ok();
    Ok(migrated)
}
