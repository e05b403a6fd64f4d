//! Groups of users.

use std::collections::HashMap;

use repoyard_base::clock::Time;
use repoyard_base::ids::{UserGroupId, UserId};
use repoyard_base::names::{self, Ref, fold, free_text};
use repoyard_base::{Error, Result};
use repoyard_store::db::id_list;

use super::User;
use crate::access::{Level, Scope, grants};
use crate::{Actor, Session};

record! {
    pub struct UserGroup {
        pub id: UserGroupId = "ug.id",
        pub name: String = "ug.name",
        pub description: String = "ug.description",
        pub active: bool = "ug.active",
        pub owner: String = "(SELECT name FROM users WHERE id = ug.owner_id)",
        /// The level of the actor it was loaded for.
        pub level: Level = level_sql!("user_group_grants", "ug", "1 = 1"),
    }
}

#[derive(Default)]
pub struct Changes {
    pub name: Option<String>,
    pub description: Option<String>,
    pub owner: Option<UserId>,
    pub active: Option<bool>,
}

/// Finds a group that the actor may read.
pub async fn find(session: &mut Session, actor: &Actor, group: &Ref) -> Result<Option<UserGroup>> {
    let sql = format!("SELECT {} FROM user_groups ug WHERE ug.id = $4 OR ug.name_key = $5", UserGroup::COLUMNS);
    let mut found: Vec<UserGroup> = session.all(&sql, actor.params(params![group.id(), group.key()])).await?;
    found.retain(|group| group.level >= Level::Read);
    Ok(group.choose(found, |group| group.id.0))
}

pub async fn list(session: &mut Session, actor: &Actor) -> Result<Vec<UserGroup>> {
    let sql = format!("SELECT {} FROM user_groups ug ORDER BY ug.name_key", UserGroup::COLUMNS);
    let groups: Vec<UserGroup> = session.all(&sql, actor.params(vec![])).await?;
    Ok(groups.into_iter().filter(|group| group.level >= Level::Read).collect())
}

pub async fn members(session: &mut Session, groups: &[UserGroup]) -> Result<HashMap<UserGroupId, Vec<User>>> {
    let ids = id_list(groups.iter().map(|group| group.id.0));
    let sql = format!(
        "SELECT m.user_group_id, {} FROM memberships m JOIN users u ON u.id = m.user_id \
         WHERE m.user_group_id IN ({ids}) ORDER BY u.id",
        User::COLUMNS
    );
    let mut members: HashMap<_, Vec<_>> = HashMap::new();
    for (group, user) in session.all(&sql, vec![]).await? {
        members.entry(group).or_default().push(user);
    }
    Ok(members)
}

pub async fn create(session: &mut Session, name: &str, owner: UserId, changes: Changes) -> Result<UserGroup> {
    let name = free_name(session, name, None).await?;
    let insert = "INSERT INTO user_groups (name, name_key, description, active, owner_id, created_at) \
        VALUES ($1, $2, '', 1, $3, $4) RETURNING id";
    let id: UserGroupId = session.change_returning(insert, params![name, fold(&name), owner, Time::now()]).await?;
    grants::set_default(session, Scope::UserGroup, &[id.0]).await?;
    update(session, id, Changes { owner: Some(owner), ..changes }).await
}

pub async fn update(session: &mut Session, id: UserGroupId, changes: Changes) -> Result<UserGroup> {
    let current: String = session.one("SELECT name FROM user_groups WHERE id = $1", params![id]).await?;
    // An import may have brought a name that could not be set here.
    let name = match changes.name.as_ref().filter(|name| name.trim() != current.trim()) {
        Some(name) => Some(free_name(session, name, Some(id)).await?),
        None => None,
    };
    let update = "UPDATE user_groups SET name = COALESCE($2, name), name_key = COALESCE($3, name_key), \
        description = COALESCE($4, description), owner_id = COALESCE($5, owner_id), active = COALESCE($6, active) \
        WHERE id = $1";
    let description = free_text("description", changes.description)?;
    session
        .change(update, params![id, name, name.as_deref().map(fold), description, changes.owner, changes.active])
        .await?;
    if let Some(owner) = changes.owner {
        grants::follow_ownership(session, Scope::UserGroup, id.0, owner).await?;
    }
    let sql = format!("SELECT {} FROM user_groups ug WHERE ug.id = $4", UserGroup::COLUMNS);
    session.one(&sql, Actor::system().params(params![id])).await
}

/// Refuses while the group has grants on repositories, which would vanish unnoticed.
pub async fn delete(session: &mut Session, actor: &Actor, group: &UserGroup) -> Result<()> {
    let sql = concat!(
        "SELECT r.name, ",
        level_sql!("repo_grants", "r", "r.private = 0"),
        " FROM repo_grants a ",
        "JOIN repos r ON r.id = a.object_id WHERE a.user_group_id = $4 AND r.name_key IS NOT NULL ORDER BY r.name_key"
    );
    let assigned: Vec<(String, Level)> = session.all(sql, actor.params(params![group.id])).await?;
    if !assigned.is_empty() {
        let readable: Vec<_> =
            assigned.into_iter().filter(|(_, level)| *level >= Level::Read).map(|(name, _)| name).collect();
        let names = if readable.is_empty() { "repositories".to_owned() } else { readable.join(", ") };
        return Err(Error::Conflict(format!("User Group assigned to {names}")));
    }
    session.change("DELETE FROM user_groups WHERE id = $1", params![group.id]).await.map(drop)
}

/// Returns whether the user was not a member before.
pub async fn add_member(session: &mut Session, group: &UserGroup, user: &User) -> Result<bool> {
    user.require_real().map_err(|_| Error::invalid("userid", "the user `default` cannot join a group"))?;
    let insert = "INSERT INTO memberships (user_group_id, user_id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    Ok(session.change(insert, params![group.id, user.id]).await? > 0)
}

/// Returns whether the user was a member.
pub async fn remove_member(session: &mut Session, group: &UserGroup, user: &User) -> Result<bool> {
    let delete = "DELETE FROM memberships WHERE user_group_id = $1 AND user_id = $2";
    Ok(session.change(delete, params![group.id, user.id]).await? > 0)
}

async fn free_name(session: &mut Session, typed: &str, own: Option<UserGroupId>) -> Result<String> {
    let name = names::user_group_name("group_name", typed)?;
    match session.optional("SELECT id FROM user_groups WHERE name_key = $1", params![fold(&name)]).await? {
        Some(other) if Some(other) != own => Err(Error::exists("user group", name)),
        _ => Ok(name),
    }
}
