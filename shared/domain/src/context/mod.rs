//! What every operation works with: the open installation, a session in it, and the actor.

mod actor;
mod session;
mod yard;

pub use self::actor::{Actor, Precedence, UsedKey};
pub use self::session::Session;
pub use self::yard::{Conventions, Yard};
pub(crate) use self::yard::{Kind, Kinds, Unfinished};
