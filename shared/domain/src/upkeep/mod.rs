//! Looking after the installation as a whole: background chores, health, metrics, and moving its database.

pub(crate) mod age;
pub mod ailments;
pub mod copy;
pub mod doctor;
pub mod metrics;
pub mod sweeper;
