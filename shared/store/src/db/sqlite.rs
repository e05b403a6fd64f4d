//! Two settings of the SQLite library that neither sqlx nor a pragma can reach.

use std::ffi::{c_char, c_int};
use std::sync::Once;

use libsqlite3_sys as ffi;

/// Must precede the first connection.
#[expect(unsafe_code)]
pub(super) fn configure() {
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
