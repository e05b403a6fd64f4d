//! The connection to SQLite or PostgreSQL, behind one set of queries.

#[macro_use]
mod value;
mod conditions;
mod listing;
mod sqlite;
mod version;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use repoyard_base::settings::Settings;
use repoyard_base::{Error, IoContext, Result, blocking, files};
use sqlx::any::{AnyArguments, AnyPoolOptions};
use sqlx::query::Query;
use sqlx::{Any, AnyPool, AssertSqlSafe, Executor};
use tokio::sync::{Mutex, OwnedMutexGuard};

pub use self::conditions::Conditions;
pub use self::listing::Listing;
pub use self::value::{Cell, Column, Json, Param, Record, Row, ToParam, id_list, placeholders};
use self::version::VersionReads;
pub use self::version::{Mark, Version};

/// Longer ones are bulk inserts and lists of ids, which are not seen twice.
const LONGEST_KEPT_STATEMENT: usize = 4000;
/// `synchronous = FULL`: a commit that was answered survives a power cut.
const SQLITE_SETUP: &str = "PRAGMA busy_timeout = 30000; PRAGMA synchronous = FULL";
/// The timeout frees the write lock from a process that froze inside a transaction.
const POSTGRES_SETUP: &str =
    "SET idle_in_transaction_session_timeout = '15s'; SET jit = off; SET client_min_messages = warning";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

#[derive(Clone)]
pub struct Db {
    pub(crate) pool: AnyPool,
    pub engine: Engine,
    /// Writers of one process queue here, in order, instead of polling the database's lock.
    writer: Arc<Mutex<()>>,
    version: Arc<VersionReads>,
}

impl Db {
    /// Connects to the configured database, creating and migrating it as needed.
    pub async fn open(settings: &Settings) -> Result<Self> {
        let url = settings.database_url.as_ref().map(|url| url.expose());
        match url.map(|url| (url, sqlite_path(url))) {
            Some((url, None)) => Self::open_postgres(url, settings.database_connections).await,
            Some((_, Some(path))) => Self::open_sqlite(Path::new(&path), settings.database_connections).await,
            None => Self::open_sqlite(&settings.sqlite_file(), settings.database_connections).await,
        }
    }

    pub async fn open_postgres(url: &str, connections: u32) -> Result<Self> {
        let db = Self::connect(url, Engine::Postgres, connections, POSTGRES_SETUP).await?;
        sqlx::migrate!("../../migrations/postgres").run(&db.pool).await.map_err(migration_failed)?;
        Ok(db)
    }

    async fn open_sqlite(path: &Path, connections: u32) -> Result<Self> {
        // SQLite has no migration lock of its own, and the switch to WAL does not wait for other processes.
        let file = std::path::absolute(path).doing("find the database")?;
        let _only_opener =
            blocking(move || files::prepare_database(&file).doing(&format!("create {}", file.display()))).await?;
        let db = Self::connect(&sqlite_url(path, "rw"), Engine::Sqlite, connections, SQLITE_SETUP).await?;
        db.pool.execute("PRAGMA journal_mode = WAL").await.map_err(failed)?;
        sqlx::migrate!("../../migrations/sqlite").run(&db.pool).await.map_err(migration_failed)?;
        Ok(db)
    }

    /// Connects to another program's database, without the right to change it.
    pub async fn open_read_only(location: &str) -> Result<Self> {
        match location.split_once("://") {
            // SQLAlchemy's URLs may name a driver, as in postgresql+psycopg2.
            Some((scheme, rest)) if scheme.starts_with("postgres") => {
                let url = format!("postgres://{rest}");
                Self::connect(&url, Engine::Postgres, 1, "SET default_transaction_read_only = on").await
            }
            Some((scheme, _)) if scheme != "sqlite" => {
                Err(Error::Setup(format!("{scheme} databases cannot be read; give SQLite or PostgreSQL")))
            }
            _ => {
                let path = sqlite_path(location).unwrap_or_else(|| location.to_owned());
                // To SQLAlchemy, three slashes start a relative path and four an absolute one.
                let candidates = [path.as_str(), path.trim_start_matches('/')].map(|path| Path::new(path).to_owned());
                let found = blocking(move || Ok(candidates.into_iter().find(|path| path.is_file()))).await?;
                let found = found.ok_or_else(|| Error::Setup(format!("there is no database file at {path}")))?;
                Self::connect(&sqlite_url(&found, "ro"), Engine::Sqlite, 1, "PRAGMA query_only = ON").await
            }
        }
    }

    async fn connect(url: &str, engine: Engine, connections: u32, setup: &'static str) -> Result<Self> {
        sqlite::configure();
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(Duration::from_secs(10))
            .test_before_acquire(false)
            // A busy connection is known to work; one that sat idle may have outlived its server.
            .before_acquire(move |connection, idle| {
                Box::pin(async move {
                    if engine == Engine::Postgres && idle.idle_for > Duration::from_millis(250) {
                        sqlx::Connection::ping(connection).await?;
                    }
                    Ok(true)
                })
            })
            .after_connect(move |connection, _| Box::pin(async move { connection.execute(setup).await.map(drop) }));
        let pool = options.connect(url).await.map_err(|error| match error {
            sqlx::Error::PoolTimedOut => Error::Setup("the database does not answer; check `database_url`".to_owned()),
            error => Error::Setup(format!("cannot open the database: {error}")),
        })?;
        Ok(Self { pool, engine, writer: Arc::default(), version: Arc::default() })
    }

    pub(crate) async fn writer_turn(&self) -> OwnedMutexGuard<()> {
        self.writer.clone().lock_owned().await
    }

    /// The database's version as of a moment after this call began.
    pub async fn version(&self) -> Result<Version> {
        self.version.read(&self.pool).await
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

/// SQL text is made of constants and integers only; all else is bound.
pub(crate) fn query(sql: &str, params: &[Param]) -> Query<'static, Any, AnyArguments> {
    let query = sqlx::query(AssertSqlSafe(sql.to_owned())).persistent(sql.len() <= LONGEST_KEPT_STATEMENT);
    params.iter().fold(query, |query, param| match param {
        Param::Int(number) => query.bind(*number),
        Param::Text(text) => query.bind(text.clone()),
    })
}

pub(crate) fn failed(error: sqlx::Error) -> Error {
    Error::Database(error.into())
}

fn sqlite_path(url: &str) -> Option<String> {
    let rest = url.strip_prefix("sqlite:")?;
    let path = rest.strip_prefix("//").unwrap_or(rest).split('?').next()?;
    Some(percent_decode_str(path).decode_utf8_lossy().into_owned())
}

fn sqlite_url(path: &Path, mode: &str) -> String {
    format!("sqlite:{}?mode={mode}", utf8_percent_encode(&path.to_string_lossy(), NON_ALPHANUMERIC))
}

fn migration_failed(error: sqlx::migrate::MigrateError) -> Error {
    Error::Setup(match error {
        sqlx::migrate::MigrateError::VersionMissing(version) => {
            format!("the database has schema version {version}, from a newer Repoyard; upgrade this program")
        }
        error => format!("cannot set up the database's tables (is it another program's database?): {error}"),
    })
}
