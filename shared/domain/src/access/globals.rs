//! Permissions that belong to no object, stored as Kallithea's flags, such as `hg.fork.repository`.
//!
//! Flags that differ only in their last word form a family, of which one member applies.

use std::collections::BTreeMap;

use repoyard_base::{Error, Result};

use super::Grantee;
use crate::{Actor, Precedence, Session};

pub(crate) const DEFAULTS: [&str; 8] = [
    "repository.read",
    "group.read",
    "usergroup.read",
    "hg.create.repository",
    "hg.create.write_on_repogroup.true",
    "hg.fork.repository",
    "hg.register.manual_activate",
    "hg.extern_activate.auto",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    CreateRepo,
    Fork,
    CreateUserGroup,
    /// Write permission on a group is enough to create in it.
    CreateWithWrite,
}

impl Right {
    /// Whether these flags give or withhold it, if they do either.
    pub fn among(self, flags: &[String]) -> Option<bool> {
        let (yes, no) = self.flags();
        flags.iter().find(|flag| [yes, no].contains(&flag.as_str())).map(|flag| flag == yes)
    }

    /// The flags that give and withhold it.
    pub(crate) fn flags(self) -> (&'static str, &'static str) {
        match self {
            Self::CreateRepo => ("hg.create.repository", "hg.create.none"),
            Self::Fork => ("hg.fork.repository", "hg.fork.none"),
            Self::CreateUserGroup => ("hg.usergroup.create.true", "hg.usergroup.create.false"),
            Self::CreateWithWrite => ("hg.create.write_on_repogroup.true", "hg.create.write_on_repogroup.false"),
        }
    }
}

/// The flags that apply to one user.
pub struct Globals {
    admin: bool,
    pub flags: Vec<String>,
}

impl Globals {
    pub async fn of(session: &mut Session, actor: &Actor) -> Result<Self> {
        if actor.admin {
            return Ok(Self {
                admin: true,
                flags: vec!["hg.admin".to_owned(), Right::CreateWithWrite.flags().0.to_owned()],
            });
        }
        let ranked = "SELECT flag, CASE WHEN user_id = 1 THEN 0 WHEN user_id IS NULL THEN 1 ELSE 2 END \
            FROM global_permissions WHERE user_id IN (1, $1) OR user_group_id IN (SELECT m.user_group_id \
            FROM memberships m JOIN user_groups t ON t.id = m.user_group_id WHERE m.user_id = $1 AND t.active = 1)";
        Ok(Self { admin: false, flags: winners(session.all(ranked, params![actor.id]).await?, actor.precedence) })
    }

    pub fn allow(&self, right: Right) -> bool {
        let has = |wanted: &str| self.flags.iter().any(|flag| flag == wanted);
        // Kallithea 0.7 dropped that flag, and always allows it.
        self.admin || has(right.flags().0) || (right == Right::CreateWithWrite && !has(right.flags().1))
    }

    pub fn require(&self, right: Right) -> Result<()> {
        let refusal = || Error::Forbidden(format!("this needs the global permission `{}`", right.flags().0));
        self.allow(right).then_some(()).ok_or_else(refusal)
    }
}

fn winners(mut ranked: Vec<(String, i64)>, precedence: Precedence) -> Vec<String> {
    let strength = |flag: &str| match flag.rsplit('.').next() {
        Some("none" | "false") => 0,
        Some("read" | "manual" | "manual_activate") => 1,
        Some("write") => 2,
        _ => 3,
    };
    ranked.sort_by_key(|(flag, rank)| (if precedence == Precedence::MostSpecific { *rank } else { 0 }, strength(flag)));
    let by_family: BTreeMap<_, _> =
        ranked.iter().filter_map(|(flag, _)| Some((flag.rsplit_once('.')?.0, flag))).collect();
    by_family.into_values().cloned().collect()
}

/// Gives or withholds a right. With `None`, the grantee inherits it again.
pub async fn set(session: &mut Session, grantee: Grantee, right: Right, allowed: Option<bool>) -> Result<()> {
    let (column, id) = grantee.column_and_id();
    let (yes, no) = right.flags();
    let clear = format!("DELETE FROM global_permissions WHERE {column} = $1 AND flag IN ($2, $3)");
    session.change(&clear, params![id, yes, no]).await?;
    let rows = allowed.map(|allowed| params![id, if allowed { yes } else { no }]);
    session.insert_many(&format!("global_permissions ({column}, flag)"), rows.into_iter().collect()).await
}

/// The flags set on the grantee itself.
pub async fn own(session: &mut Session, grantee: Grantee) -> Result<Vec<String>> {
    let (column, id) = grantee.column_and_id();
    session.all(&format!("SELECT flag FROM global_permissions WHERE {column} = $1 ORDER BY flag"), params![id]).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flag_of_a_family_wins() {
        let ranked =
            || vec![("hg.fork.none".to_owned(), 2), ("hg.fork.repository".to_owned(), 0), ("group.read".to_owned(), 0)];
        assert_eq!(winners(ranked(), Precedence::MostSpecific), ["group.read", "hg.fork.none"]);
        assert_eq!(winners(ranked(), Precedence::Highest), ["group.read", "hg.fork.repository"]);
    }
}
