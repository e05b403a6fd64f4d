//! Who may do what: levels, and the one SQL expression that turns grants into a level.

use repoyard_base::ids::{UserGroupId, UserId};
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};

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

/// Who a grant is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grantee {
    User(UserId),
    Group(UserGroupId),
}

impl Grantee {
    pub(crate) fn column_and_id(self) -> (&'static str, i64) {
        match self {
            Self::User(id) => ("user_id", id.0),
            Self::Group(id) => ("user_group_id", id.0),
        }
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
