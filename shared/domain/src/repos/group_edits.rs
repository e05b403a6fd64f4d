//! Creating, moving and deleting repository groups, and grants that reach below one.

use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoGroupId, RepoId, UserId};
use repoyard_base::names::{self, fold, free_text};
use repoyard_base::{Error, Result, word_enum};
use repoyard_store::db::Param;
use repoyard_store::storage::scan::Found;
use repoyard_store::storage::{Move, Sharing};

use super::groups::{RepoGroup, by_id, delete_if_unused, insert};
use super::placement::{self, Request, Subject};
use super::{CALL_PATIENCE, borrowing};
use crate::access::{Grantee, Level, Scope, grants};
use crate::events::{self, Event};
use crate::{Actor, Session};

word_enum! {
    /// What below a group a grant also reaches.
    pub enum Children {
        None = "none",
        Repos = "repos",
        Groups = "groups",
        All = "all",
    }
}

pub struct NewGroup {
    pub name: String,
    pub description: Option<String>,
    pub owner: UserId,
    /// Start with the parent's grants.
    pub copy_permissions: bool,
}

pub async fn create(session: &mut Session, actor: &Actor, new: NewGroup) -> Result<RepoGroup> {
    let NewGroup { name, description, owner, copy_permissions } = new;
    let request = Request {
        argument: "group_name",
        name: &name,
        subject: Subject::Group(None),
        current: None,
        former: None,
        remakes_groups: false,
    };
    let place = placement::claim(session, actor, request).await?;
    let id = insert(session, &place.name, place.group, owner).await?;
    if let Some(parent) = place.group.filter(|_| copy_permissions) {
        grants::copy(session, (Scope::RepoGroup, parent.0), (Scope::RepoGroup, id.0)).await?;
    }
    let group = describe(session, actor, id, description.filter(|text| !text.is_empty()), Some(owner)).await?;
    if session.inspect(&place.name).await? == Found::Nothing {
        let staging = session.yard.storage.stage().await?;
        staging.create_folder("group").await?;
        session.move_at_commit(Move { from: staging.name("group"), to: place.name }).await?;
        session.keep(staging);
    }
    Ok(group)
}

/// Sets the description or the owner. A former owner keeps only explicit grants.
pub async fn describe(
    session: &mut Session,
    actor: &Actor,
    id: RepoGroupId,
    description: Option<String>,
    owner: Option<UserId>,
) -> Result<RepoGroup> {
    let update = "UPDATE repo_groups SET description = COALESCE($2, description), owner_id = COALESCE($3, owner_id), \
        updated_at = $4 WHERE id = $1";
    session.change(update, params![id, free_text("description", description)?, owner, Time::now()]).await?;
    if let Some(owner) = owner {
        grants::follow_ownership(session, Scope::RepoGroup, id.0, owner).await?;
    }
    by_id(session, actor, id).await
}

/// A condition for the rows below the group whose name and a slash are bound at `$1`.
fn below(group: &RepoGroup) -> (String, Vec<Param>) {
    (format!("substr(name, 1, {}) = $1", group.name.chars().count() + 1), params![format!("{}/", group.name)])
}

async fn rows_below(session: &mut Session, table: &str, group: &RepoGroup) -> Result<Vec<(i64, String)>> {
    let (condition, values) = below(group);
    session
        .all(&format!("SELECT id, name FROM {table} WHERE {condition} AND name_key IS NOT NULL ORDER BY id"), values)
        .await
}

/// Renames or moves a group with all that is under it. Takes repository locks, so call it before the write lock.
pub async fn relocate(session: &mut Session, actor: &Actor, group: &RepoGroup, name: &str) -> Result<()> {
    if names::tidy_path(name) != group.name {
        borrowing::release_from(&session.yard, vec![group.name.clone()]).await?;
    }
    let repos = rows_below(session, "repos", group).await?;
    let ids: Vec<_> = repos.iter().map(|(id, _)| RepoId(*id)).collect();
    let lock = session.yard.storage.lock_repos(&ids, Sharing::Exclusive, CALL_PATIENCE).await?;
    session.hold(lock);
    session.begin().await?;
    if by_id(session, actor, group.id).await?.name != group.name || rows_below(session, "repos", group).await? != repos
    {
        return Err(Error::Busy("the group changed just now".to_owned()));
    }
    if fold(&names::tidy_path(name)).starts_with(&format!("{}/", fold(&group.name))) {
        return Err(Error::invalid("parent", "a group cannot be moved into itself or a group below it"));
    }

    let subject = Subject::Group(Some(group.id));
    let current = Some(group.name.as_str());
    let request = Request { argument: "group_name", name, subject, current, former: current, remakes_groups: false };
    let place = placement::claim(session, actor, request).await?;
    let renamed = repos.iter().map(|(id, name)| (RepoId(*id), Event::renamed(name))).collect();
    for (_, old) in repos.into_iter().chain(rows_below(session, "repo_groups", group).await?) {
        let new = format!("{}{}", place.name, &old[group.name.len()..]);
        if let Err(cause) = names::check_extent(&new) {
            // A group's own admins may not be able to read all that is in it.
            let what = if actor.admin { format!("`{old}`") } else { "something in it".to_owned() };
            return Err(Error::invalid("group_name", format!("{what} cannot move with it: {cause}")));
        }
    }
    let (condition, prefix) = below(group);
    let name_rest = group.name.chars().count() + 1;
    let key_rest = fold(&group.name).chars().count() + 1;
    for table in ["repos", "repo_groups"] {
        let rename = format!(
            "UPDATE {table} SET name = $2 || substr(name, {name_rest}), name_key = $3 || substr(name_key, {key_rest}) WHERE {condition}"
        );
        session.change(&rename, [prefix.clone(), params![place.name, fold(&place.name)]].concat()).await?;
    }
    let rename = "UPDATE repo_groups SET name = $2, name_key = $3, parent_id = $4 WHERE id = $1";
    session.change(rename, params![group.id, place.name, fold(&place.name), place.group]).await?;
    if place.name != group.name {
        events::record_each(session, renamed).await?;
    }
    if place.name != group.name && session.inspect(&group.name).await? != Found::Nothing {
        session.move_at_commit(Move { from: group.name.clone(), to: place.name }).await?;
    }
    Ok(())
}

/// Deletes an empty group. Its folder goes too, unless something unknown lies in it.
pub async fn delete(session: &mut Session, group: &RepoGroup) -> Result<()> {
    let storage = session.yard.storage.clone();
    storage.check().await?;
    if !delete_if_unused(session, group.id).await? {
        return Err(Error::Conflict(format!("repository group `{}` still holds repositories or groups", group.name)));
    }
    if session.inspect(&group.name).await? == Found::Folder && storage.is_vacant(&group.name).await? {
        let bin = storage.stage().await?;
        session.move_at_commit(Move { from: group.name.clone(), to: bin.name("group") }).await?;
        session.keep(bin);
    }
    Ok(())
}

/// Grants a level on a group and on `children`, or with `None` revokes it there.
pub async fn grant(
    session: &mut Session,
    actor: &Actor,
    group: &RepoGroup,
    children: Children,
    grantee: Grantee,
    level: Option<Level>,
) -> Result<()> {
    let mut groups = vec![group.id.0];
    if matches!(children, Children::Groups | Children::All) {
        groups.extend(rows_below(session, "repo_groups", group).await?.into_iter().map(|(id, _)| id));
    }
    grants::set(session, Scope::RepoGroup, &groups, grantee, level).await?;
    if matches!(children, Children::Repos | Children::All) {
        let (condition, values) = below(group);
        // Opening a group to everyone does not open its private repositories.
        let private = if grantee == Grantee::User(UserId::DEFAULT) { "private = 0" } else { "1 = 1" };
        let live = format!("SELECT id FROM repos WHERE {condition} AND name_key IS NOT NULL AND {private}");
        let mut repos = session.all(&live, values).await?;
        repos.extend(removed_from(session, actor, group, private).await?);
        grants::set(session, Scope::Repo, &repos, grantee, level).await?;
    }
    Ok(())
}

/// The repositories that a restore or a retry would bring back below a group, of those that meet `condition`.
async fn removed_from(session: &mut Session, actor: &Actor, group: &RepoGroup, condition: &str) -> Result<Vec<i64>> {
    // Whoever makes a group under a name that an earlier one had must not reach what was deleted from that one.
    let since = if actor.admin { Time(0) } else { group.created_at };
    let sql = format!("SELECT id, name FROM repos WHERE removed_at >= $1 AND {condition}");
    let removed: Vec<(i64, String)> = session.all(&sql, params![since]).await?;
    let folder = format!("{}/", fold(&group.name));
    Ok(removed.into_iter().filter(|(_, name)| fold(name).starts_with(&folder)).map(|(id, _)| id).collect())
}
