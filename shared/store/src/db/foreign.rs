//! Another program's database. It is only read, and all reads see one moment.

use std::time::Duration;

use repoyard_base::{Error, Result};
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection, MySqlRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Row as _, TypeInfo, ValueRef};
use tokio::time::timeout;

use super::value::{Row, Value};
use super::{Db, Engine, Transaction};

const CONNECT_PATIENCE: Duration = Duration::from_secs(15);
const QUERY_PATIENCE: Duration = Duration::from_secs(300);
/// With `ANSI_QUOTES`, a reserved word such as `groups` is quoted as everywhere else.
const MYSQL_START: &str = "SET SESSION sql_mode = 'ANSI_QUOTES'; SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ; \
    START TRANSACTION READ ONLY, WITH CONSISTENT SNAPSHOT";

pub enum Foreign {
    SqliteOrPostgres(Engine, Box<Transaction>),
    MySql(MySqlConnection),
}

impl Foreign {
    /// `location` is a file's path, or an address as SQLAlchemy takes it.
    pub async fn open(location: &str) -> Result<Self> {
        let scheme = location.split_once("://").map(|(scheme, rest)| (scheme.to_lowercase(), rest));
        match scheme.filter(|(scheme, _)| scheme.starts_with("mysql") || scheme.starts_with("mariadb")) {
            Some((_, rest)) => open_mysql(rest).await.map(Self::MySql),
            None => {
                let db = Db::open_read_only(location).await?;
                Ok(Self::SqliteOrPostgres(db.engine, db.begin_snapshot().await?.into()))
            }
        }
    }

    /// `sql` may cast to TEXT and BIGINT, and quotes names with `"`.
    pub async fn rows(&mut self, sql: &str) -> Result<Vec<Row>> {
        match self {
            Self::SqliteOrPostgres(_, transaction) => Ok(transaction.run(sql, &[]).await?.0),
            Self::MySql(connection) => {
                let sql = sql.replace(" AS TEXT)", " AS CHAR)").replace(" AS BIGINT)", " AS SIGNED)");
                let rows = within(QUERY_PATIENCE, sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(connection)).await?;
                rows.iter().map(from_mysql).collect::<sqlx::Result<_>>().map_err(unreadable)
            }
        }
    }

    pub async fn tables(&mut self) -> Result<Vec<String>> {
        let sql = match self {
            Self::MySql(_) => "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE()",
            Self::SqliteOrPostgres(Engine::Sqlite, _) => "SELECT name FROM sqlite_master",
            Self::SqliteOrPostgres(..) => "SELECT CAST(relname AS TEXT) FROM pg_class WHERE pg_table_is_visible(oid)",
        };
        self.rows(sql).await?.into_iter().map(|mut row| row.take()).collect()
    }
}

async fn open_mysql(rest: &str) -> Result<MySqlConnection> {
    let url = format!("mysql://{}", rest.replace("unix_socket=", "socket="));
    let options: MySqlConnectOptions = url.parse().map_err(unreadable)?;
    let options = options.charset("utf8mb4").disable_statement_logging();
    let mut connection = within(CONNECT_PATIENCE, options.connect()).await?;
    within(CONNECT_PATIENCE, sqlx::raw_sql(MYSQL_START).execute(&mut connection)).await?;
    Ok(connection)
}

async fn within<T>(patience: Duration, work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    timeout(patience, work).await.map_err(|_| unreadable("it does not answer"))?.map_err(unreadable)
}

fn unreadable(cause: impl std::fmt::Display) -> Error {
    Error::Setup(format!("cannot read the old database: {cause}"))
}

fn from_mysql(row: &MySqlRow) -> sqlx::Result<Row> {
    let value = |index| {
        let raw = row.try_get_raw(index)?;
        if raw.is_null() {
            return Ok(Value::Null);
        }
        let is_number = ["INT", "BOOLEAN"].iter().any(|kind| raw.type_info().name().contains(kind));
        // A statement without parameters gets all its values as text.
        let text = String::from_utf8_lossy(row.try_get_unchecked(index)?);
        Ok(text.parse().ok().filter(|_| is_number).map_or_else(|| Value::Text(text.into_owned()), Value::Int))
    };
    (0..row.len()).map(value).collect::<sqlx::Result<_>>().map(Row::new)
}
