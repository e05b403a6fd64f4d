//! One connection to either database, and what its errors mean.

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use repoyard_base::{Error, Result};
use sqlx::postgres::{PgArguments, PgConnection, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Either, Executor, Postgres, Row as _, TypeInfo, ValueRef};

use super::sqlite::Sqlite;
use super::value::{Param, Row, Value};

/// Longer ones are bulk inserts and lists of ids, which are not seen twice.
pub(super) const LONGEST_KEPT_STATEMENT: usize = 4000;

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
    Sqlite(Sqlite),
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

    pub fn send(&mut self, statement: Statement) -> BoxStream<'_, Result<Reply>> {
        let connection = match self {
            Self::Sqlite(connection) => return connection.send(statement),
            Self::Postgres(connection, _) => connection,
        };
        let replies = match statement {
            Statement::One(sql, params) => connection.fetch_many(bound(sql, params)),
            Statement::Script(sql) => connection.fetch_many(sqlx::raw_sql(AssertSqlSafe(sql.to_owned()))),
        };
        let read = async |reply: Either<sqlx::postgres::PgQueryResult, _>| match reply {
            Either::Left(done) => Ok(Reply::Done(done.rows_affected())),
            Either::Right(row) => from_postgres(&row).map(Reply::Row),
        };
        replies.and_then(read).map_err(failed).boxed()
    }

    pub async fn close(self) {
        match self {
            Self::Sqlite(connection) => connection.close().await,
            Self::Postgres(connection, _) => drop(sqlx::Connection::close(connection).await),
        }
    }
}

fn bound(sql: &str, params: &[Param]) -> Query<'static, Postgres, PgArguments> {
    let query = sqlx::query(AssertSqlSafe(sql.to_owned())).persistent(sql.len() <= LONGEST_KEPT_STATEMENT);
    params.iter().fold(query, |query, param| match param {
        Param::Int(number) => query.bind(*number),
        Param::Text(text) => query.bind(text.clone()),
    })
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
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::Protocol(_) => {
            return lost(error);
        }
        sqlx::Error::Database(source) => source.code().unwrap_or_default().into_owned(),
        _ => String::new(),
    };
    match code.as_str() {
        // The session's `lock_timeout`.
        "55P03" => locked(),
        // A server that has become a standby, a session that was ended for idling, and a deadlock's victim.
        "25006" | "25P03" | "40P01" => lost(error),
        // The classes for broken connections and for a server that is going down.
        _ if code.starts_with("08") || code.starts_with("57P") => lost(error),
        _ => Error::Database(error.into()),
    }
}
