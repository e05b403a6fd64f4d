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
pub mod public_key;
pub mod sign_ins;
pub mod ssh_keys;
mod user;
pub mod user_groups;
pub mod users;

pub use self::user::User;
