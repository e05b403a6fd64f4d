//! A connection to SQLite, on a thread of its own.
//!
//! sqlx only migrates. It copies every value and hands each row over by itself, which was most of a listing's time.

use std::ffi::c_int;
use std::path::{Path, PathBuf};
use std::sync::{Once, mpsc};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use percent_encoding::percent_decode_str;
use repoyard_base::{Error, IoContext, Result};
use rusqlite::config::DbConfig;
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use rusqlite::{Batch, ErrorCode, OpenFlags, ffi};
use tokio::sync::{mpsc as async_mpsc, oneshot};

use super::connection::{LONGEST_KEPT_STATEMENT, Reply, Statement, locked, lost};
use super::value::{Param, Row, Value};

const REPLIES_PER_MESSAGE: usize = 200;
const STATEMENTS_KEPT: usize = 200;

pub(super) struct Location {
    pub file: PathBuf,
    /// Another program's database, which is only read.
    pub is_foreign: bool,
}

/// Dropping it ends the thread, which rolls back any transaction.
pub(super) struct Sqlite {
    requests: mpsc::Sender<Request>,
    closed: oneshot::Receiver<()>,
}

struct Request {
    sql: String,
    /// `None` for a script.
    params: Option<Vec<Param>>,
    replies: async_mpsc::Sender<Vec<Result<Reply>>>,
}

impl Sqlite {
    pub async fn connect(location: &Location) -> Result<Self> {
        let file = location.file.clone();
        let is_foreign = location.is_foreign;
        let (requests, incoming) = mpsc::channel::<Request>();
        let (opened, outcome) = oneshot::channel();
        let (closing, closed) = oneshot::channel();
        let work = move || {
            let _closing = closing;
            match open(&file, is_foreign) {
                Ok(connection) => {
                    opened.send(Ok(())).ok();
                    incoming.iter().for_each(|request| request.answer(&connection));
                }
                Err(error) => drop(opened.send(Err(failed(error)))),
            }
        };
        std::thread::Builder::new().name("sqlite".to_owned()).spawn(work).doing("start a thread")?;
        outcome.await.map_err(lost)?.map(|()| Self { requests, closed })
    }

    pub fn send(&mut self, statement: Statement) -> BoxStream<'_, Result<Reply>> {
        let (sql, params) = match statement {
            Statement::One(sql, params) => (sql, Some(params.to_vec())),
            Statement::Script(sql) => (sql, None),
        };
        let (replies, mut received) = async_mpsc::channel(2);
        if self.requests.send(Request { sql: sql.to_owned(), params, replies }).is_err() {
            return stream::iter([Err(lost("its thread has ended"))]).boxed();
        }
        stream::poll_fn(move |context| received.poll_recv(context)).flat_map(stream::iter).boxed()
    }

    pub async fn close(self) {
        drop(self.requests);
        self.closed.await.ok();
    }
}

fn open(file: &Path, is_foreign: bool) -> rusqlite::Result<rusqlite::Connection> {
    configure();
    let access = if is_foreign { OpenFlags::SQLITE_OPEN_READ_ONLY } else { OpenFlags::SQLITE_OPEN_READ_WRITE };
    let connection = rusqlite::Connection::open_with_flags(file, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // `Db` tries again until its own deadline, which also covers the wait for its turn.
    connection.busy_timeout(Duration::from_secs(1))?;
    // Without this, SQLite compiles most of our statements anew whenever a value is bound, in case it allows a better plan.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_prepared_statement_cache_capacity(STATEMENTS_KEPT);
    // A commit that was answered survives a power cut.
    connection.execute_batch(if is_foreign {
        "PRAGMA query_only = ON"
    } else {
        "PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL"
    })?;
    Ok(connection)
}

impl Request {
    fn answer(self, connection: &rusqlite::Connection) {
        let mut pending = Vec::new();
        let outcome = self.run(connection, &mut pending);
        pending.push(outcome.map(|()| Reply::Done(connection.changes())).map_err(failed));
        self.replies.blocking_send(pending).ok();
    }

    fn run(&self, connection: &rusqlite::Connection, pending: &mut Vec<Result<Reply>>) -> rusqlite::Result<()> {
        match &self.params {
            Some(params) if self.sql.len() <= LONGEST_KEPT_STATEMENT => {
                self.step(&mut *connection.prepare_cached(&self.sql)?, params, pending)
            }
            Some(params) => self.step(&mut connection.prepare(&self.sql)?, params, pending),
            None => Batch::new(connection, &self.sql).for_each(|mut statement| self.step(&mut statement, &[], pending)),
        }
    }

    fn step(
        &self,
        statement: &mut rusqlite::Statement,
        params: &[Param],
        pending: &mut Vec<Result<Reply>>,
    ) -> rusqlite::Result<()> {
        let is_numbered = self.sql.contains('$');
        for place in 1..=statement.parameter_count() {
            // To SQLite `$2` is only a name, and its place is where it first appears.
            let name = is_numbered.then(|| statement.parameter_name(place)).flatten();
            let number = name.and_then(|name| name.strip_prefix('$')?.parse().ok()).unwrap_or(place);
            match params.get(number - 1).ok_or(rusqlite::Error::InvalidParameterCount(params.len(), number))? {
                Param::Int(number) => statement.raw_bind_parameter(place, number)?,
                Param::Text(text) => statement.raw_bind_parameter(place, text)?,
            }
        }
        let columns = statement.column_count();
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let mut values = Vec::with_capacity(columns);
            for column in 0..columns {
                values.push(match row.get_ref(column)? {
                    ValueRef::Null => Value::Null,
                    ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
                    _ => Value::Int(row.get(column)?),
                });
            }
            pending.push(Ok(Reply::Row(Row::new(values))));
            // If nobody listens any more, the connection is about to be closed.
            if pending.len() >= REPLIES_PER_MESSAGE && self.replies.blocking_send(std::mem::take(pending)).is_err() {
                return Err(rusqlite::Error::InvalidQuery);
            }
        }
        Ok(())
    }
}

fn failed(error: rusqlite::Error) -> Error {
    if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) { locked() } else { Error::Database(error.into()) }
}

/// The file that a `sqlite:` URL names.
pub(super) fn path_in(url: &str) -> Option<String> {
    let rest = url.strip_prefix("sqlite:")?;
    let path = rest.strip_prefix("//").unwrap_or(rest).split('?').next()?;
    Some(percent_decode_str(path).decode_utf8_lossy().into_owned())
}

/// Must precede the first connection. Counting memory takes a global mutex on every allocation.
#[expect(unsafe_code)]
fn configure() {
    static ONCE: Once = Once::new();
    // SAFETY: the call gets the argument type that SQLite documents, and refuses harmlessly if it comes too late.
    ONCE.call_once(|| unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
    });
}
