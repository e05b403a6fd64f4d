//! What every other crate builds on: ids, errors, time, text, names, secrets, settings and progress.
//!
//! Nothing here knows of SQL, Git, Mercurial or HTTP.

pub mod addresses;
pub mod cache;
pub mod clock;
mod error;
pub mod files;
pub mod ids;
pub mod names;
mod progress;
pub mod scratch;
pub mod secrets;
pub mod settings;
pub mod signing;
pub mod text;
mod words;

pub use self::error::{Error, IoContext, Result};
pub use self::progress::Progress;
pub use self::words::Vcs;

/// The version of this build.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Runs disk or CPU work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::internal)?
}
