//! Brings the database to this program's schema, and tells when a newer program has taken it further.

use std::time::Duration;

use repoyard_base::{Error, Result};
use sqlx::migrate::{MigrateError, Migrator};

use super::connection::{Connection, Statement};
use super::transaction::SITE_LOCK;
use super::{Db, Engine};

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
    let mut loan = db.pool.borrow().await?;
    // On PostgreSQL this lets running changes finish. The lock goes with the connection, which is not used again.
    let prepare = match db.engine {
        Engine::Sqlite => "PRAGMA busy_timeout = 30000; PRAGMA journal_mode = WAL".to_owned(),
        Engine::Postgres => format!("SET lock_timeout = 0; SELECT pg_advisory_lock({SITE_LOCK})"),
    };
    loan.is_spoiled = true;
    loan.run(Statement::Script(&prepare), &mut Vec::new()).await?;
    let mut connection = loan.take()?;
    let backend = connection.backend();
    let run = async {
        match &mut connection {
            Connection::Sqlite(connection) => SQLITE.run_direct(None, connection, false).await,
            Connection::Postgres(connection, _) => POSTGRES.run_direct(None, connection, false).await,
        }
    };
    let migrated = db.pool.supervise(backend, PATIENCE, run).await?;
    db.pool.supervise(backend, PATIENCE, connection.close()).await.ok();
    migrated.map_err(|error| match error {
        MigrateError::VersionMissing(version) => too_new(version),
        error => {
            Error::Setup(format!("cannot set up the database's tables (is it another program's database?): {error}"))
        }
    })
}
