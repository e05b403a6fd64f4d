//! Who may do what: levels, the caller, and the one SQL expression that turns grants into a level.

use crate::accounts::keys::KeyId;
use crate::clock::Time;
use std::net::IpAddr;

use crate::accounts::UserId;
use crate::db::Param;
use crate::text::shorten;
use crate::{Error, Result, Session};

/// The level that the caller bound by [`Actor::params`] has on the row aliased `$object`.
///
/// A grant scores its level plus its rank times `$3`. So with `$3 = 0` the highest level wins, and
/// with `$3 = 4` the user's own grant beats a group's, which beats the default one.
macro_rules! level_sql {
    ($grants:literal, $object:literal, $default_applies:literal) => {
        concat!(
            "CASE WHEN $2 = 1 OR ",
            $object,
            ".owner_id = $1 THEN 3 ELSE COALESCE((",
            "SELECT MAX(g.level + $3 * CASE WHEN g.user_id = 1 THEN 0 WHEN g.user_id IS NULL THEN 1 ELSE 2 END) % 4 ",
            "FROM ",
            $grants,
            " g WHERE g.object_id = ",
            $object,
            ".id AND (",
            "(g.user_id = $1 AND $1 <> 1) OR (g.user_id = 1 AND ",
            $default_applies,
            ") OR g.user_group_id IN (",
            "SELECT m.user_group_id FROM memberships m JOIN user_groups t ON t.id = m.user_group_id ",
            "WHERE m.user_id = $1 AND t.active = 1))), 0) END"
        )
    };
}

pub mod defaults;
pub mod globals;
pub mod grants;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    None,
    Read,
    Write,
    Admin,
}

int_column!(Level, |level| *level as i64, |number| Level::ALL.get(number as usize).copied().unwrap_or(Level::None));

impl Level {
    pub const ALL: [Self; 4] = [Self::None, Self::Read, Self::Write, Self::Admin];

    pub fn word(self) -> &'static str {
        ["none", "read", "write", "admin"][self as usize]
    }
}

/// The three kinds of object that have grants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Repo,
    RepoGroup,
    UserGroup,
}

impl Scope {
    /// A level's name in this scope, such as `repository.read`.
    pub fn permission(self, level: Level) -> &'static str {
        let names = match self {
            Self::Repo => ["repository.none", "repository.read", "repository.write", "repository.admin"],
            Self::RepoGroup => ["group.none", "group.read", "group.write", "group.admin"],
            Self::UserGroup => ["usergroup.none", "usergroup.read", "usergroup.write", "usergroup.admin"],
        };
        names[level as usize]
    }

    pub fn level_named(self, permission: &str) -> Option<Level> {
        Level::ALL.into_iter().find(|&level| self.permission(level).eq_ignore_ascii_case(permission.trim()))
    }

    /// Reads the value of `argument`.
    pub fn parse(self, argument: &str, permission: &str) -> Result<Level> {
        self.level_named(permission).ok_or_else(|| {
            let names = Level::ALL.map(|level| self.permission(level)).join(", ");
            Error::invalid(argument, format!("`{}` is not one of {names}", shorten(permission, 60)))
        })
    }

    pub(crate) fn table(self) -> &'static str {
        match self {
            Self::Repo => "repo_grants",
            Self::RepoGroup => "repo_group_grants",
            Self::UserGroup => "user_group_grants",
        }
    }
}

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

    /// The values of `$1` to `$3` in [`level_sql`], followed by `more`.
    pub(crate) fn params(&self, more: Vec<Param>) -> Vec<Param> {
        let rank_weight: i64 = if self.precedence == Precedence::MostSpecific { 4 } else { 0 };
        [params![self.id, self.admin, rank_weight], more].concat()
    }

    /// Checks that the account, its admin flag and its key are still what they were when the actor was identified.
    pub async fn confirm(&self, session: &mut Session) -> Result<()> {
        if self.id == UserId::SYSTEM || self.is_anonymous() {
            return Ok(());
        }
        let unchanged = "SELECT 1 FROM users WHERE id = $1 AND active = 1 AND admin >= $2 \
            AND ($3 IS NULL OR EXISTS (SELECT 1 FROM api_keys WHERE id = $3))";
        let has_expired = self.expiring_key().is_some_and(|(_, end)| end <= Time::now());
        if has_expired || !session.exists(unchanged, params![self.id, self.admin, self.key.map(|key| key.id)]).await? {
            return Err(Error::Forbidden("the user's access was revoked meanwhile".to_owned()));
        }
        Ok(())
    }

    pub fn require_admin(&self) -> Result<()> {
        if self.admin { Ok(()) } else { Err(Error::Forbidden("only an administrator may do this".to_owned())) }
    }
}

/// Checks a level on a named object. What the caller cannot read does not exist for them.
pub fn require(what: &'static str, name: &str, has: Level, needs: Level) -> Result<()> {
    match has {
        _ if has >= needs => Ok(()),
        Level::None => Err(Error::not_found(what, name)),
        _ => Err(Error::Forbidden(format!("this needs {} permission on {what} `{name}`", needs.word()))),
    }
}
