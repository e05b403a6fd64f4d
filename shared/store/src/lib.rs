//! Where things are kept: the database, the repository root, the queue's transport, and the commit that joins them.
//!
//! Nothing here knows what a user, a grant or a job means.

#[macro_use]
pub mod db;
mod identity;
pub mod moves;
pub mod queue;
pub mod storage;
mod unit;

pub use self::identity::identify;
pub use self::unit::Unit;
