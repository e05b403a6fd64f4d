//! Opening our own database, or another program's.

use std::path::Path;
use std::sync::Arc;

use repoyard_base::settings::Settings;
use repoyard_base::{Error, IoContext, Result, blocking, files};
use tokio::sync::Semaphore;

use super::pool::{Pool, Target};
use super::postgres::Server;
use super::sqlite::{self, Location};
use super::watchdog::Watchdog;
use super::{Db, Engine, schema};

impl Db {
    /// Connects to the configured database, creating and migrating it as needed.
    pub async fn open(settings: &Settings) -> Result<Self> {
        let url = settings.database_url.as_ref().map(|url| url.expose());
        match url.map(|url| (url, sqlite::path_in(url))) {
            Some((url, None)) => Self::open_postgres(url, settings.database_connections).await,
            Some((_, Some(path))) => Self::open_sqlite(Path::new(&path), settings.database_connections).await,
            None => Self::open_sqlite(&settings.sqlite_file(), settings.database_connections).await,
        }
    }

    pub async fn open_postgres(url: &str, connections: u32) -> Result<Self> {
        // One is the watchdog's.
        let db = Self::connect(postgres(url, false)?, connections.saturating_sub(1)).await?;
        schema::migrate(&db).await.map(|()| db)
    }

    async fn open_sqlite(path: &Path, connections: u32) -> Result<Self> {
        // SQLite has no migration lock of its own, and the switch to WAL does not wait for other processes.
        let file = std::path::absolute(path).doing("find the database")?;
        let _only_opener =
            blocking(move || files::prepare_database(&file).doing(&format!("open {}", file.display()))).await?;
        let db =
            Self::connect(Target::Sqlite(Location { file: path.to_owned(), is_foreign: false }), connections).await?;
        schema::migrate(&db).await.map(|()| db)
    }

    /// Connects to another program's database, without the right to change it.
    pub(super) async fn open_read_only(location: &str) -> Result<Self> {
        let target = match location.split_once("://") {
            // SQLAlchemy's URLs may name a driver, as in postgresql+psycopg2.
            Some((scheme, rest)) if scheme.starts_with("postgres") => postgres(&format!("postgres://{rest}"), true)?,
            Some((scheme, _)) if scheme != "sqlite" => {
                return Err(Error::Setup(format!(
                    "{scheme} databases cannot be read; give SQLite, PostgreSQL or MySQL"
                )));
            }
            _ => {
                let path = sqlite::path_in(location).unwrap_or_else(|| location.to_owned());
                // To SQLAlchemy, three slashes start a relative path and four an absolute one.
                let candidates = [path.as_str(), path.trim_start_matches('/')].map(|path| Path::new(path).to_owned());
                let found = blocking(move || Ok(candidates.into_iter().find(|path| path.is_file()))).await?;
                let found = found.ok_or_else(|| Error::Setup(format!("there is no database file at {path}")))?;
                Target::Sqlite(Location { file: found, is_foreign: true })
            }
        };
        Self::connect(target, 1).await
    }

    async fn connect(target: Target, connections: u32) -> Result<Self> {
        let connections = connections.max(2) as usize;
        let (engine, writers) = match target {
            Target::Sqlite(_) => (Engine::Sqlite, 1),
            Target::Postgres(..) => (Engine::Postgres, connections / 2),
        };
        let pool = Pool::new(target, connections);
        pool.borrow().await.map_err(|error| match error {
            Error::Disconnected { cause, .. } => {
                Error::Setup(format!("the database does not answer ({cause}); check `database_url`"))
            }
            Error::Database(cause) => Error::Setup(format!("cannot open the database: {cause}")),
            error => error,
        })?;
        Ok(Self {
            engine,
            pool,
            writers: Arc::new(Semaphore::new(writers)),
            site_writer: Arc::new(Semaphore::new(1)),
            schema: Arc::default(),
            version: Arc::default(),
            locked_since: Arc::default(),
        })
    }
}

fn postgres(url: &str, is_foreign: bool) -> Result<Target> {
    let server = Arc::new(Server::at(url, is_foreign)?);
    Ok(Target::Postgres(server.clone(), Watchdog::new(server)))
}
