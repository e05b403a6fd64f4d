//! Repoyard's domain, shared by the API, the worker and the command line.
//!
//! [`Yard`] is one open installation. All reading and writing goes through a [`Session`], whose
//! commit makes rows, directory moves and new jobs take effect together.

#[macro_use]
pub mod db;
#[macro_use]
pub mod access;

pub mod accounts;
pub mod audit;
pub mod cache;
pub mod clock;
pub mod doctor;
mod error;
pub mod idempotency;
pub mod import;
pub mod jobs;
pub mod metrics;
pub mod mirror;
pub mod names;
pub mod queue;
pub mod repos;
pub mod secrets;
mod session;
pub mod settings;
pub mod storage;
pub mod sweeper;
pub mod text;
pub mod upstream;
pub mod vcs;
mod yard;

pub use error::{Error, IoContext, Result};
pub use session::Session;
pub use yard::{OpenOptions, Yard};

/// The version of this build.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Runs disk or CPU work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::Internal(error.to_string()))?
}
