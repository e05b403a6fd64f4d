//! Repository groups: the folders that repositories lie in.

use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoGroupId, UserId};
use repoyard_base::names::{self, Ref, fold};
use repoyard_base::{Error, Result};
use repoyard_store::db::Param;

use crate::access::{self, Level, Scope, grants};
use crate::{Actor, Session};

record! {
    pub struct RepoGroup {
        pub id: RepoGroupId = "rg.id",
        /// The whole path.
        pub name: String = "rg.name",
        pub parent_id: Option<RepoGroupId> = "rg.parent_id",
        pub description: String = "rg.description",
        pub owner_id: UserId = "rg.owner_id",
        pub owner: String = "(SELECT name FROM users WHERE id = rg.owner_id)",
        pub created_at: Time = "rg.created_at",
        pub updated_at: Time = "rg.updated_at",
        /// The level of the actor it was loaded for.
        pub level: Level = level_sql!("repo_group_grants", "rg", "1 = 1"),
    }
}

impl RepoGroup {
    pub fn require(&self, level: Level) -> Result<()> {
        access::require("repository group", &self.name, self.level, level)
    }
}

pub(super) async fn select(
    session: &mut Session,
    actor: &Actor,
    condition: &str,
    values: Vec<Param>,
) -> Result<Vec<RepoGroup>> {
    let sql = format!("SELECT {} FROM repo_groups rg WHERE {condition} ORDER BY rg.name_key", RepoGroup::COLUMNS);
    session.all(&sql, actor.params(values)).await
}

fn readable(groups: Vec<RepoGroup>) -> Vec<RepoGroup> {
    groups.into_iter().filter(|group| group.level >= Level::Read).collect()
}

/// Loads a group that the actor may read.
pub async fn get(session: &mut Session, actor: &Actor, group: &Ref) -> Result<RepoGroup> {
    let found = select(session, actor, "rg.id = $4 OR rg.name_key = $5", params![group.id(), group.key()]).await?;
    group.choose(readable(found), |group| group.id.0).ok_or_else(|| Error::not_found("repository group", group))
}

/// Loads a group whatever the actor's level.
pub(super) async fn by_id(session: &mut Session, actor: &Actor, id: RepoGroupId) -> Result<RepoGroup> {
    select(session, actor, "rg.id = $4", params![id])
        .await?
        .pop()
        .ok_or_else(|| Error::not_found("repository group", id))
}

pub async fn list(session: &mut Session, actor: &Actor) -> Result<Vec<RepoGroup>> {
    select(session, actor, "1 = 1", vec![]).await.map(readable)
}

/// The names of the readable repositories directly in one group, or in any.
pub async fn repo_names(
    session: &mut Session,
    actor: &Actor,
    group: Option<RepoGroupId>,
) -> Result<Vec<(RepoGroupId, String)>> {
    let condition = if group.is_some() { "r.group_id = $4" } else { "r.group_id > $4" };
    let level = level_sql!("repo_grants", "r", "r.private = 0");
    let sql = format!("SELECT r.group_id, r.name FROM repos r WHERE {condition} AND {level} > 0 ORDER BY r.name_key");
    session.all(&sql, actor.params(params![group.map_or(0, |id| id.0)])).await
}

pub(super) async fn insert(
    session: &mut Session,
    name: &str,
    parent: Option<RepoGroupId>,
    owner: UserId,
) -> Result<RepoGroupId> {
    let insert = "INSERT INTO repo_groups (name, name_key, parent_id, description, owner_id, created_at, updated_at) \
        VALUES ($1, $2, $3, $4, $5, $6, $6) RETURNING id";
    let id: RepoGroupId = session
        .change_returning(insert, params![name, fold(name), parent, names::leaf(name), owner, Time::now()])
        .await?;
    grants::set_default(session, Scope::RepoGroup, &[id.0]).await?;
    grants::follow_ownership(session, Scope::RepoGroup, id.0, owner).await?;
    Ok(id)
}

pub(super) async fn delete_if_unused(session: &mut Session, id: RepoGroupId) -> Result<bool> {
    let delete = "DELETE FROM repo_groups WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM repos WHERE group_id = $1) \
        AND NOT EXISTS (SELECT 1 FROM repo_groups WHERE parent_id = $1)";
    Ok(session.change(delete, params![id]).await? > 0)
}
