//! Connecting to SQLite, with two settings that neither sqlx nor a pragma can reach.

use std::ffi::{c_char, c_int};
use std::path::Path;
use std::sync::Once;
use std::time::Duration;

use libsqlite3_sys as ffi;
use percent_encoding::percent_decode_str;
use repoyard_base::Result;
use sqlx::ConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};

use super::connection::{Connection, failed};

pub(super) fn options(file: &Path, is_foreign: bool) -> SqliteConnectOptions {
    configure();
    let options = SqliteConnectOptions::new().filename(file).disable_statement_logging();
    // `Db` tries again until its own deadline, which also covers the wait for its turn.
    let options = options.busy_timeout(Duration::from_secs(1));
    match is_foreign {
        true => options.read_only(true).pragma("query_only", "ON"),
        // A commit that was answered survives a power cut.
        false => options.synchronous(SqliteSynchronous::Full),
    }
}

pub(super) async fn connect(options: &SqliteConnectOptions) -> Result<Connection> {
    options.connect().await.map(Connection::Sqlite).map_err(failed)
}

/// The file that a `sqlite:` URL names.
pub(super) fn path_in(url: &str) -> Option<String> {
    let rest = url.strip_prefix("sqlite:")?;
    let path = rest.strip_prefix("//").unwrap_or(rest).split('?').next()?;
    Some(percent_decode_str(path).decode_utf8_lossy().into_owned())
}

/// Must precede the first connection.
#[expect(unsafe_code)]
fn configure() {
    static ONCE: Once = Once::new();
    // SAFETY: both calls get the argument types that SQLite documents, and refuse harmlessly if they come too late.
    ONCE.call_once(|| unsafe {
        // Counting memory takes a global mutex on every allocation.
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
        ffi::sqlite3_auto_extension(Some(keep_plans));
    });
}

/// Without this, SQLite compiles most of our statements anew whenever a value is bound, in case it allows a better plan.
#[expect(unsafe_code)]
unsafe extern "C" fn keep_plans(
    db: *mut ffi::sqlite3,
    _: *mut *mut c_char,
    _: *const ffi::sqlite3_api_routines,
) -> c_int {
    // SAFETY: SQLite passes the connection that it is opening; the option takes an int and an optional out-pointer.
    unsafe { ffi::sqlite3_db_config(db, ffi::SQLITE_DBCONFIG_ENABLE_QPSG, 1 as c_int, std::ptr::null_mut::<c_int>()) }
}
