//! Repository groups.

use std::collections::HashMap;

use repoyard_base::names;
use repoyard_base::text::shorten;
use repoyard_domain::access::Scope;
use repoyard_domain::accounts::members;
use repoyard_domain::repos::group_edits::{self, NewGroup};
use repoyard_domain::repos::groups::{self, RepoGroup};
use repoyard_domain::repos::transfer;

use super::prelude::*;
use super::repos::destination;
use crate::rpc::replies::user::Member;

pub fn methods() -> Vec<Method> {
    vec![
        Method::cached_read("get_repo_group", get_repo_group),
        Method::cached_read("get_repo_groups", get_repo_groups).waits_in(Lane::Others),
        Method::change("create_repo_group", create_repo_group),
        Method::change("update_repo_group", update_repo_group).begins_its_own_transaction(),
        Method::change("delete_repo_group", delete_repo_group),
        Method::change("create_subgroup", create_subgroup)
            .open_to(Users::WithRepoGroupLevel(Level::Admin), InDialects::All),
        Method::change("edit_repo_group", edit_repo_group)
            .open_to(Users::WithRepoGroupLevel(Level::Admin), InDialects::All)
            .begins_its_own_transaction(),
        Method::change("transfer_repo_group", transfer_repo_group)
            .open_to(Users::Any("the owner of the group or of one above it"), InDialects::All),
    ]
}

#[derive(Serialize, JsonSchema)]
struct RepositoryGroup {
    group_id: i64,
    /// The whole path.
    group_name: String,
    group_description: String,
    parent_group: Option<String>,
    owner: String,
    /// The repositories directly in it.
    repositories: Vec<String>,
    /// Only from `get_repo_group`.
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<Vec<Member>>,
}

impl RepositoryGroup {
    fn new(group: RepoGroup, repositories: Vec<String>) -> Self {
        let parent_group = names::parent(&group.name).map(str::to_owned);
        Self {
            group_id: group.id.0,
            group_name: group.name,
            group_description: group.description,
            parent_group,
            owner: group.owner,
            repositories,
            members: None,
        }
    }

    async fn load(call: &mut Call, group: RepoGroup) -> Outcome<Self> {
        let repos = groups::repo_names(&mut call.session, &call.actor, Some(group.id)).await?;
        Ok(Self::new(group, repos.into_iter().map(|(_, name)| name).collect()))
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Changed {
    msg: String,
    repo_group: Option<RepositoryGroup>,
}

/// Shows a repository group with its members.
#[derive(Deserialize, JsonSchema)]
struct GetRepoGroup {
    repogroupid: Id,
}

async fn get_repo_group(call: &mut Call, args: GetRepoGroup) -> Outcome<Cached<RepositoryGroup>> {
    let group = call.repo_group(&args.repogroupid).await?;
    let members = members::of(&mut call.session, Scope::RepoGroup, group.id.0).await?;
    Ok(Cached::showing(
        Shows::NoRepo,
        RepositoryGroup {
            members: Some(call.viewer().members(Scope::RepoGroup, members)?),
            ..RepositoryGroup::load(call, group).await?
        },
    ))
}

/// Lists repository groups by name.
#[derive(Deserialize, JsonSchema)]
struct GetRepoGroups {}

async fn get_repo_groups(call: &mut Call, _: GetRepoGroups) -> Outcome<Cached<Vec<RepositoryGroup>>> {
    let mut repos: HashMap<_, Vec<_>> = HashMap::new();
    for (group, name) in groups::repo_names(&mut call.session, &call.actor, None).await? {
        repos.entry(group).or_default().push(name);
    }
    let show = |group: RepoGroup| {
        let repos = repos.remove(&group.id).unwrap_or_default();
        RepositoryGroup::new(group, repos)
    };
    Ok(Cached::showing(
        Shows::NoRepo,
        groups::list(&mut call.session, &call.actor).await?.into_iter().map(show).collect(),
    ))
}

/// Creates a repository group.
#[derive(Deserialize, JsonSchema)]
struct CreateRepoGroup {
    /// A name within `parent`, or a whole path.
    group_name: String,
    /// The default is the last part of its name.
    description: Option<String>,
    /// The default is the caller.
    owner: Option<Id>,
    /// The group to create it in.
    parent: Option<Id>,
    /// Starts with the grants of its parent.
    #[serde(default)]
    copy_permissions: bool,
}

async fn create_repo_group(call: &mut Call, args: CreateRepoGroup) -> Outcome<Change<Changed>> {
    let owner = call.owner(&args.owner).await?.unwrap_or(call.actor.id);
    let given = args.group_name.trim();
    let parent = match args.parent.filter(|parent| !parent.key().is_empty()) {
        Some(parent) => Some(call.repo_group(&parent).await?.name),
        None => None,
    };
    let name = names::join(parent.as_deref(), given);
    let new = NewGroup { name, description: args.description, owner, copy_permissions: args.copy_permissions };
    let failed = || format!("failed to create repo group `{}`", shorten(given, 300));
    // Kallithea names only a clash with a group at the top.
    let is_other_clash =
        |error: &Error| matches!(error, Error::Exists { what, .. } if *what == "repo" || parent.is_some());
    let group =
        group_edits::create(&mut call.session, &call.actor, new).await.or_say_also_for(is_other_clash, failed)?;
    Ok(Change::to_site(Changed {
        msg: format!("created new repo group `{given}`"),
        repo_group: Some(RepositoryGroup::new(group, Vec::new())),
    }))
}

/// Changes a repository group. Renaming or moving it takes everything under it along, or nothing.
#[derive(Deserialize, JsonSchema)]
struct UpdateRepoGroup {
    repogroupid: Id,
    /// The new name. Without a slash, the group stays in its parent.
    group_name: Option<String>,
    description: Option<String>,
    owner: Option<Id>,
    /// The group to move it to. An empty text or `/` is the top.
    parent: Option<Id>,
}

async fn update_repo_group(call: &mut Call, args: UpdateRepoGroup) -> Outcome<Change<Changed>> {
    let group = call.repo_group(&args.repogroupid).await?;
    let owner = call.owner(&args.owner).await?;
    let failed = || format!("failed to update repository group `{}`", *args.repogroupid);
    let name = args.group_name.as_deref().filter(|name| !name.trim().is_empty());
    if let Some(name) = destination(call, &group.name, name, args.parent.as_deref()).await? {
        group_edits::relocate(&mut call.session, &call.actor, &group, &name).await.say(failed)?;
    }
    let group = group_edits::describe(&mut call.session, &call.actor, group.id, args.description, owner)
        .await
        .or_say(failed)?;
    // The level that was checked at the start may have been lost while this waited.
    group.require(Level::Admin)?;
    Ok(Change::to_site(Changed {
        msg: format!("updated repository group ID:{} {}", group.id, group.name),
        repo_group: Some(RepositoryGroup::load(call, group).await?),
    }))
}

/// Deletes an empty repository group.
#[derive(Deserialize, JsonSchema)]
struct DeleteRepoGroup {
    repogroupid: Id,
}

async fn delete_repo_group(call: &mut Call, args: DeleteRepoGroup) -> Outcome<Change<Changed>> {
    let group = call.repo_group(&args.repogroupid).await?;
    group_edits::delete(&mut call.session, &group)
        .await
        .say(|| format!("failed to delete repo group ID:{} {}", group.id, group.name))?;
    Ok(Change::to_site(Changed { msg: format!("deleted repo group ID:{} {}", group.id, group.name), repo_group: None }))
}

/// As `create_repo_group`, for the admins of the group that it is to be in.
#[derive(Deserialize, JsonSchema)]
struct CreateSubgroup {
    repogroupid: Id,
    /// Without a slash.
    group_name: String,
    description: Option<String>,
    /// Starts with the grants of its parent.
    #[serde(default)]
    copy_permissions: bool,
}

async fn create_subgroup(call: &mut Call, args: CreateSubgroup) -> Outcome<Change<Changed>> {
    let CreateSubgroup { repogroupid, group_name, description, copy_permissions } = args;
    call.repo_group(&repogroupid).await?;
    require_leaf(&group_name)?;
    let new = CreateRepoGroup { group_name, description, owner: None, parent: Some(repogroupid), copy_permissions };
    create_repo_group(call, new).await
}

fn require_leaf(name: &str) -> Result<(), Error> {
    if names::tidy_path(name).contains('/') { Err(Error::invalid("group_name", "it has a slash")) } else { Ok(()) }
}

/// As `update_repo_group`, for the group's own admins. To move it they must be admins of its new parent too, and only site admins move one to the top.
#[derive(Deserialize, JsonSchema)]
struct EditRepoGroup {
    repogroupid: Id,
    /// Without a slash.
    group_name: Option<String>,
    description: Option<String>,
    /// The group to move it to. An empty text or `/` is the top.
    parent: Option<Id>,
}

async fn edit_repo_group(call: &mut Call, args: EditRepoGroup) -> Outcome<Change<Changed>> {
    let EditRepoGroup { repogroupid, group_name, description, parent } = args;
    let group = call.repo_group(&repogroupid).await?;
    group_name.as_deref().map(require_leaf).transpose()?;
    let parent = parent.filter(|parent| parent.key() != names::fold(names::parent(&group.name).unwrap_or_default()));
    if parent.as_ref().is_some_and(|parent| parent.key().is_empty()) {
        call.actor.require_admin()?;
    }
    // An unchanged name must not wait for the pushes to everything in the group.
    let group_name = group_name.filter(|name| name.trim() != names::leaf(&group.name));
    update_repo_group(call, UpdateRepoGroup { repogroupid, group_name, description, owner: None, parent }).await
}

/// Gives a repository group to another user. The former owner keeps only explicit grants.
#[derive(Deserialize, JsonSchema)]
struct TransferRepoGroup {
    repogroupid: Id,
    owner: Id,
}

async fn transfer_repo_group(call: &mut Call, args: TransferRepoGroup) -> Outcome<Change<Done>> {
    let group = call.repo_group(&args.repogroupid).await?;
    // First without a change, so that only who may transfer it learns which users exist.
    transfer::transfer(&mut call.session, &call.actor, group.id, None).await?;
    let owner = call.user(&args.owner).await?;
    transfer::transfer(&mut call.session, &call.actor, group.id, Some(owner.id)).await?;
    Ok(Change::to_site(Done::new(format!("Gave the group `{}` to `{}`", group.name, owner.name))))
}
