//! Who may call a method.

use repoyard_domain::Actor;
use repoyard_domain::access::Level;

use crate::dialect::{Dialect, InDialects};

/// Callers who are not site admins. A level is applied by the `Call` function that loads the object.
#[derive(Clone, Copy)]
pub enum Users {
    /// The text says what limits the call.
    Any(&'static str),
    /// The user that the call is about.
    Themselves,
    WithRepoLevel(Level),
    WithRepoGroupLevel(Level),
    WithUserGroupLevel(Level),
}

/// Site admins may call every method.
#[derive(Clone, Copy)]
pub enum Rule {
    AdminsOnly,
    OpenTo(Users, InDialects),
}

impl Rule {
    pub fn admits(self, actor: &Actor, dialect: &Dialect) -> bool {
        let is_open = matches!(self, Self::OpenTo(_, dialects) if dialects <= dialect.opens);
        actor.admin || (is_open && !actor.is_anonymous())
    }
}
