//! Connecting to PostgreSQL, and refusing a server that would give wrong answers.

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions};

use super::LOCK_PATIENCE;
use super::connection::{Connection, failed, lost};

/// Every session of ours is named so, followed by a word that stands for its process.
pub(super) const APPLICATION: &str = "repoyard";

pub(super) struct Server {
    options: PgConnectOptions,
    /// Another program's database, which is only read and taken as it is.
    is_foreign: bool,
}

impl Server {
    pub fn at(url: &str, is_foreign: bool) -> Result<Self> {
        let options: PgConnectOptions =
            url.parse().map_err(|error| Error::Setup(format!("cannot open the database: {error}")))?;
        let name = format!("{APPLICATION} {:016x}", rand::random::<u64>());
        // PgBouncer refuses `extra_float_digits` unless it is told to ignore it.
        let options = options.application_name(&name).extra_float_digits(None).disable_statement_logging();
        Ok(Self { options, is_foreign })
    }

    /// Also returns by how many milliseconds the server's clock is ahead of ours.
    pub async fn connect(&self) -> Result<(Connection, i64)> {
        let mut connection = self.options.connect().await.map_err(refused)?;
        let settings = match self.is_foreign {
            true => "SET default_transaction_read_only = on".to_owned(),
            // The first ends a session that hangs in a transaction even if nobody is waiting for it.
            false => format!(
                "SET idle_in_transaction_session_timeout = '20s'; SET lock_timeout = {}",
                LOCK_PATIENCE.as_millis()
            ),
        };
        let greeting = format!(
            "{settings}; SET jit = off; SET client_min_messages = warning; \
             SELECT pg_backend_pid(), current_setting('server_encoding'), current_setting('transaction_read_only') = 'on', \
             CAST(1000 * extract(epoch FROM clock_timestamp()) AS BIGINT)"
        );
        let before = Time::now();
        let row = sqlx::raw_sql(AssertSqlSafe(greeting)).fetch_all(&mut connection).await.map_err(failed)?.pop();
        let row = row.ok_or_else(|| lost("the server said nothing"))?;
        let (backend, encoding, is_read_only, clock): (i32, String, bool, i64) =
            sqlx::FromRow::from_row(&row).map_err(failed)?;
        // The server read its clock some time between ours, and only a difference beyond that span is one.
        let ahead = clock - clock.clamp(before.0, Time::now().0.max(before.0));
        if !self.is_foreign && encoding != "UTF8" {
            return Err(wrong_encoding(&encoding));
        }
        // A standby takes no writes, and its reads may be from before a revocation.
        if !self.is_foreign && is_read_only {
            return Err(lost("the server is a standby, or read-only"));
        }
        Ok((Connection::Postgres(connection, backend.into()), ahead))
    }
}

fn refused(error: sqlx::Error) -> Error {
    const TOO_MANY_CONNECTIONS: &str = "53300";
    let is_full =
        error.as_database_error().and_then(|source| source.code()).is_some_and(|code| code == TOO_MANY_CONNECTIONS);
    match failed(error) {
        Error::Database(source) if is_full => lost(source),
        error => error,
    }
}

/// In any other encoding the server counts and cuts names wrongly, so that a revocation can miss them.
fn wrong_encoding(encoding: &str) -> Error {
    Error::Setup(format!(
        "the database's encoding is {encoding}, and it must be UTF8. Make another with `createdb --encoding=UTF8 --locale=C \
         --template=template0 NEW`, copy any data with `pg_dump --encoding=UTF8 OLD | psql NEW`, and set `database_url` to it"
    ))
}
