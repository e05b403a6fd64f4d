//! The grants on a repository or a repository group, for `members.html`.

use repoyard_domain::access::{Level, Scope};
use repoyard_domain::accounts::members;

use super::choices;
use super::page::Viewer;
use crate::http::Problem;

pub struct Grants {
    pub scope: Scope,
    /// The argument that names the object, and its id.
    pub object: (&'static str, i64),
    pub everyone: Level,
    /// Whether being private overrides `everyone`.
    pub is_private: bool,
    pub rows: Vec<Row>,
    pub user_groups: Vec<String>,
    pub users: Kind,
    pub groups: Kind,
}

pub struct Row {
    pub kind: Kind,
    pub id: i64,
    pub name: String,
    pub level: Level,
}

/// How forms deal with one kind of grantee.
#[derive(Clone, Copy)]
pub struct Kind {
    pub argument: &'static str,
    pub set: &'static str,
    pub remove: &'static str,
}

impl Grants {
    pub async fn load(viewer: &Viewer, scope: Scope, id: i64, is_private: bool) -> Result<Self, Problem> {
        let kind = |argument, set, remove| match scope {
            Scope::Repo => Kind { argument, set: "set_repo_member", remove: "remove_repo_member" },
            _ => Kind { argument, set, remove },
        };
        let users = kind("userid", "grant_user_permission_to_repo_group", "revoke_user_permission_from_repo_group");
        let groups = kind(
            "usergroupid",
            "grant_user_group_permission_to_repo_group",
            "revoke_user_group_permission_from_repo_group",
        );
        let members = members::of(&mut viewer.session(), scope, id).await?;
        let (real, default): (Vec<_>, Vec<_>) =
            members.users.into_iter().partition(|(user, _)| user.require_real().is_ok());
        let user_rows =
            real.into_iter().map(|(user, level)| Row { kind: users, id: user.id.0, name: user.name, level });
        let group_rows = members.groups.into_iter().map(|group| Row {
            kind: groups,
            id: group.id.0,
            name: group.name,
            level: group.level,
        });
        Ok(Self {
            scope,
            object: (if scope == Scope::Repo { "repoid" } else { "repogroupid" }, id),
            everyone: default.first().map_or(Level::None, |(_, level)| *level),
            is_private,
            rows: user_rows.chain(group_rows).collect(),
            user_groups: choices::user_groups(viewer).await?,
            users,
            groups,
        })
    }
}
