//! Looking after the installation as a whole: background chores, health, metrics, and moving its database.

pub mod copy;
pub mod doctor;
pub mod metrics;
pub mod sweeper;
