//! The users and user groups that have grants on an object.

use repoyard_base::Result;
use repoyard_base::ids::UserGroupId;

use super::User;
use crate::Session;
use crate::access::{Level, Scope};

record! {
    pub struct GroupGrant {
        pub id: UserGroupId = "t.id",
        pub name: String = "t.name",
        pub active: bool = "t.active",
        pub level: Level = "g.level",
    }
}

/// The grants on one object.
pub struct Members {
    pub users: Vec<(User, Level)>,
    pub groups: Vec<GroupGrant>,
}

pub async fn of(session: &mut Session, scope: Scope, object: i64) -> Result<Members> {
    let table = scope.table();
    let users = format!(
        "SELECT {}, g.level FROM {table} g JOIN users u ON u.id = g.user_id WHERE g.object_id = $1 ORDER BY u.id",
        User::COLUMNS
    );
    let groups = format!(
        "SELECT {} FROM {table} g JOIN user_groups t ON t.id = g.user_group_id WHERE g.object_id = $1 ORDER BY t.id",
        GroupGrant::COLUMNS
    );
    Ok(Members {
        users: session.all(&users, params![object]).await?,
        groups: session.all(&groups, params![object]).await?,
    })
}
