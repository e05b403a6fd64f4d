//! What Repoyard means: accounts, access, repositories, jobs, mirrors, the import and upkeep. All SQL is here.
//!
//! Nothing knows of routes or dialects. [`Yard`] is one open installation. All reading and writing goes through a
//! [`Session`], whose commit makes rows, directory moves and new jobs take effect together.

#[macro_use]
extern crate repoyard_store;

// Each module uses only those before it.
mod context;

#[macro_use]
pub mod access;

pub mod audit;
pub mod events;
pub mod idempotency;

pub mod directory;

pub mod accounts;

pub mod jobs;

pub mod directory_sync;
pub mod repos;

pub mod mirror;

pub mod hooks;
pub mod kinds;

pub mod import;
pub mod upkeep;

mod start;

// What callers need of the store, on which they cannot depend.
pub use repoyard_store::db::{Listing, Version};
pub use repoyard_store::queue::Handler;
pub use repoyard_store::storage::{Sharing, Staging};

pub use self::context::{Actor, Conventions, Precedence, Session, UsedKey, Yard};
pub use self::start::OpenOptions;
