//! On whose behalf something is done.

use std::net::IpAddr;

use repoyard_base::clock::Time;
use repoyard_base::ids::{KeyId, UserId};
use repoyard_base::{Error, Result};
use repoyard_store::db::Param;

/// Which grant counts when several apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precedence {
    /// The user's own, else the best of their groups', else the default one.
    MostSpecific,
    Highest,
}

/// On whose behalf something is read or done.
#[derive(Clone, Debug)]
pub struct Actor {
    pub id: UserId,
    pub name: String,
    pub admin: bool,
    pub ip: Option<IpAddr>,
    pub precedence: Precedence,
    /// The API key that they came by, directly or through a sign-in.
    pub key: Option<UsedKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UsedKey {
    pub id: KeyId,
    pub expires_at: Option<Time>,
}

impl Actor {
    /// The server itself, or an operator at its command line.
    pub fn system() -> Self {
        Self {
            id: UserId::SYSTEM,
            name: String::new(),
            admin: true,
            ip: None,
            precedence: Precedence::Highest,
            key: None,
        }
    }

    pub fn is_anonymous(&self) -> bool {
        self.id == UserId::DEFAULT
    }

    /// The actor's key and its end, if it has one. Such a key must not lead to any credential that outlasts it.
    pub fn expiring_key(&self) -> Option<(KeyId, Time)> {
        self.key.and_then(|key| Some((key.id, key.expires_at?)))
    }

    /// Refuses to do `what` for a key that expires.
    pub fn require_lasting_credential(&self, what: &str) -> Result<()> {
        match self.expiring_key() {
            Some(_) => Err(Error::Forbidden(format!("an API key that expires cannot {what}"))),
            None => Ok(()),
        }
    }

    /// `None` for the server itself.
    pub fn user_name(&self) -> Option<&str> {
        (self.id != UserId::SYSTEM).then_some(&self.name)
    }

    /// The values of `$1` to `$3` in `level_sql!`, followed by `more`.
    pub(crate) fn params(&self, more: Vec<Param>) -> Vec<Param> {
        let rank_weight: i64 = if self.precedence == Precedence::MostSpecific { 4 } else { 0 };
        [params![self.id, self.admin, rank_weight], more].concat()
    }

    pub fn require_admin(&self) -> Result<()> {
        if self.admin { Ok(()) } else { Err(Error::Forbidden("only an administrator may do this".to_owned())) }
    }
}
