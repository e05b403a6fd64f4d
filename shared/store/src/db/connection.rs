//! One connection to either database, and what its errors mean.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use repoyard_base::Error;
use sqlx::postgres::{PgConnection, PgRow};
use sqlx::query::Query;
use sqlx::sqlite::{SqliteConnection, SqliteRow};
use sqlx::{AssertSqlSafe, Database, Either, Encode, Executor, Row as _, Type, TypeInfo, ValueRef};

use super::value::{Param, Row, Value};

/// Longer ones are bulk inserts and lists of ids, which are not seen twice.
const LONGEST_KEPT_STATEMENT: usize = 4000;

/// SQL text is made of constants and integers only; all else is bound.
#[derive(Clone, Copy)]
pub(super) enum Statement<'a> {
    One(&'a str, &'a [Param]),
    /// Several without values, in one round trip.
    Script(&'a str),
}

pub(super) enum Reply {
    Row(Row),
    /// How many rows a statement changed.
    Done(u64),
}

pub(super) enum Connection {
    Sqlite(SqliteConnection),
    /// With the id of its process on the server.
    Postgres(PgConnection, i64),
}

impl Connection {
    pub fn backend(&self) -> Option<i64> {
        match self {
            Self::Sqlite(_) => None,
            Self::Postgres(_, backend) => Some(*backend),
        }
    }

    pub fn send(&mut self, statement: Statement) -> BoxStream<'_, sqlx::Result<Reply>> {
        match self {
            Self::Sqlite(connection) => {
                let replies = match statement {
                    Statement::One(sql, params) => connection.fetch_many(bound(sql, params)),
                    Statement::Script(sql) => connection.fetch_many(sqlx::raw_sql(AssertSqlSafe(sql.to_owned()))),
                };
                let read = async |reply: Either<sqlx::sqlite::SqliteQueryResult, _>| match reply {
                    Either::Left(done) => Ok(Reply::Done(done.rows_affected())),
                    Either::Right(row) => from_sqlite(&row).map(Reply::Row),
                };
                replies.and_then(read).boxed()
            }
            Self::Postgres(connection, _) => {
                let replies = match statement {
                    Statement::One(sql, params) => connection.fetch_many(bound(sql, params)),
                    Statement::Script(sql) => connection.fetch_many(sqlx::raw_sql(AssertSqlSafe(sql.to_owned()))),
                };
                let read = async |reply: Either<sqlx::postgres::PgQueryResult, _>| match reply {
                    Either::Left(done) => Ok(Reply::Done(done.rows_affected())),
                    Either::Right(row) => from_postgres(&row).map(Reply::Row),
                };
                replies.and_then(read).boxed()
            }
        }
    }

    pub async fn close(self) {
        match self {
            Self::Sqlite(connection) => sqlx::Connection::close(connection).await.ok(),
            Self::Postgres(connection, _) => sqlx::Connection::close(connection).await.ok(),
        };
    }
}

fn bound<D>(sql: &str, params: &[Param]) -> Query<'static, D, D::Arguments>
where
    D: Database + sqlx::database::HasStatementCache,
    Option<i64>: for<'q> Encode<'q, D> + Type<D>,
    Option<String>: for<'q> Encode<'q, D> + Type<D>,
{
    let query = sqlx::query(AssertSqlSafe(sql.to_owned())).persistent(sql.len() <= LONGEST_KEPT_STATEMENT);
    params.iter().fold(query, |query, param| match param {
        Param::Int(number) => query.bind(*number),
        Param::Text(text) => query.bind(text.clone()),
    })
}

fn from_sqlite(row: &SqliteRow) -> sqlx::Result<Row> {
    let value = |index| {
        let raw = row.try_get_raw(index)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Value::Null,
            "TEXT" => Value::Text(row.try_get_unchecked(index)?),
            _ => Value::Int(row.try_get(index)?),
        })
    };
    (0..row.len()).map(value).collect::<sqlx::Result<_>>().map(Row::new)
}

fn from_postgres(row: &PgRow) -> sqlx::Result<Row> {
    let value = |index| {
        let raw = row.try_get_raw(index)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Value::Null,
            "VOID" => Value::Null,
            "INT8" => Value::Int(row.try_get_unchecked(index)?),
            "INT4" => Value::Int(row.try_get_unchecked::<i32, _>(index)?.into()),
            _ => Value::Text(row.try_get(index)?),
        })
    };
    (0..row.len()).map(value).collect::<sqlx::Result<_>>().map(Row::new)
}

pub(super) fn lost(cause: impl ToString) -> Error {
    Error::Disconnected { cause: cause.to_string(), is_repeatable: true }
}

pub(super) fn locked() -> Error {
    Error::Busy("another change is holding the database".to_owned())
}

pub(super) fn failed(error: sqlx::Error) -> Error {
    let code = match &error {
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::Protocol(_) | sqlx::Error::WorkerCrashed => {
            return lost(error);
        }
        sqlx::Error::Database(source) => source.code().unwrap_or_default().into_owned(),
        _ => String::new(),
    };
    match code.as_str() {
        // SQLITE_BUSY with its variants, and PostgreSQL's `lock_timeout`.
        "5" | "261" | "517" | "773" | "55P03" => locked(),
        // A server that has become a standby, a session that was ended for idling, and a deadlock's victim.
        "25006" | "25P03" | "40P01" => lost(error),
        // The classes for broken connections and for a server that is going down.
        _ if code.len() == 5 && (code.starts_with("08") || code.starts_with("57P")) => lost(error),
        _ => Error::Database(error.into()),
    }
}
