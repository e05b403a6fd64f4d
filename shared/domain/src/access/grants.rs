//! The grants on repositories, repository groups and user groups.

use repoyard_base::Result;
use repoyard_base::ids::UserId;
use repoyard_store::db::id_list;

use super::{Grantee, Level, Scope, defaults};
use crate::{Actor, Session};

/// Gives `grantee` a level on each object, or with `None` takes its grant away.
pub async fn set(
    session: &mut Session,
    scope: Scope,
    objects: &[i64],
    grantee: Grantee,
    level: Option<Level>,
) -> Result<()> {
    let table = scope.table();
    let (column, id) = grantee.column_and_id();
    let ids = id_list(objects.iter().copied());
    session.change(&format!("DELETE FROM {table} WHERE {column} = $1 AND object_id IN ({ids})"), params![id]).await?;
    let rows = objects.iter().filter_map(|object| Some(params![object, id, level?])).collect();
    session.insert_many(&format!("{table} (object_id, {column}, level)"), rows).await
}

/// Gives new objects the default grant that the global permissions name.
pub(crate) async fn set_default(session: &mut Session, scope: Scope, objects: &[i64]) -> Result<()> {
    let level = defaults::level(session, scope).await?;
    set(session, scope, objects, Grantee::User(UserId::DEFAULT), Some(level)).await
}

/// Lists a group's owner among its members, as the old servers do, and unlists the former one.
pub(crate) async fn follow_ownership(session: &mut Session, scope: Scope, object: i64, owner: UserId) -> Result<()> {
    let table = scope.table();
    session
        .change(&format!("DELETE FROM {table} WHERE object_id = $1 AND with_ownership = 1"), params![object])
        .await?;
    let list = format!(
        "INSERT INTO {table} (object_id, user_id, level, with_ownership) \
         SELECT $1, id, 3, 1 FROM users WHERE id = $2 AND admin = 0 ON CONFLICT DO NOTHING"
    );
    session.change(&list, params![object, owner]).await.map(drop)
}

/// Replaces the grants on `to` with those on `from`.
pub(crate) async fn copy(session: &mut Session, from: (Scope, i64), to: (Scope, i64)) -> Result<()> {
    let source = from.0.table();
    let target = to.0.table();
    session.change(&format!("DELETE FROM {target} WHERE object_id = $1"), params![to.1]).await?;
    let copy = format!(
        "INSERT INTO {target} (object_id, user_id, user_group_id, level) \
         SELECT $1, user_id, user_group_id, level FROM {source} WHERE object_id = $2"
    );
    session.change(&copy, params![to.1, from.1]).await.map(drop)
}

/// The level that `actor` has on every object in a scope, by name.
pub async fn levels(session: &mut Session, actor: &Actor, scope: Scope) -> Result<Vec<(String, Level)>> {
    let (level, objects) = match scope {
        Scope::Repo => (level_sql!("repo_grants", "o", "o.private = 0"), "repos o WHERE o.name_key IS NOT NULL"),
        Scope::RepoGroup => (level_sql!("repo_group_grants", "o", "1 = 1"), "repo_groups o"),
        Scope::UserGroup => (level_sql!("user_group_grants", "o", "1 = 1"), "user_groups o"),
    };
    session.all(&format!("SELECT o.name, {level} FROM {objects}"), actor.params(vec![])).await
}
