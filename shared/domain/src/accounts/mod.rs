//! Users, their groups, and the ways they prove who they are.

mod attempts;
pub mod auth;
pub mod emails;
pub mod expiry;
pub mod external;
pub mod first_start;
pub mod ip_ranges;
pub mod keys;
pub mod members;
pub mod passwords;
pub mod sign_ins;
mod user;
pub mod user_groups;
pub mod users;

pub use self::user::User;
