//! User groups and their members.

use repoyard_base::text::shorten;
use repoyard_domain::access::globals::{Globals, Right};
use repoyard_domain::accounts::user_groups::{self, Changes, UserGroup};

use super::prelude::*;
use crate::dialect::fill;
use crate::rpc::replies::user::UserGroupView;

pub fn methods() -> Vec<Method> {
    let readers = "any user, for the groups that they may read";
    let creators = "users who may create user groups";
    vec![
        Method::cached_read("get_user_group", get_user_group)
            .open_to(Users::WithUserGroupLevel(Level::Read), InDialects::OfKallithea)
            .also_named(&["get_users_group"]),
        Method::cached_read("get_user_groups", get_user_groups)
            .waits_in(Lane::Others)
            .open_to(Users::Any(readers), InDialects::OfKallithea)
            .also_named(&["get_users_groups"]),
        Method::change("create_user_group", create_user_group)
            .open_to(Users::Any(creators), InDialects::OfKallithea)
            .also_named(&["create_users_group"]),
        Method::change("update_user_group", update_user_group)
            .open_to(Users::WithUserGroupLevel(Level::Admin), InDialects::OfKallithea)
            .also_named(&["update_users_group"]),
        Method::change("delete_user_group", delete_user_group)
            .open_to(Users::WithUserGroupLevel(Level::Admin), InDialects::OfKallithea)
            .also_named(&["delete_users_group"]),
        Method::change("add_user_to_user_group", add_member)
            .open_to(Users::WithUserGroupLevel(Level::Admin), InDialects::OfKallithea)
            .also_named(&["add_user_to_users_group", "add_user_user_group", "add_user_users_group"]),
        Method::change("remove_user_from_user_group", remove_member)
            .open_to(Users::WithUserGroupLevel(Level::Admin), InDialects::OfKallithea)
            .also_named(&["remove_user_from_users_group"]),
    ]
}

async fn show(call: &mut Call, groups: &[UserGroup]) -> Outcome<Vec<UserGroupView>> {
    let mut members = user_groups::members(&mut call.session, groups).await?;
    groups
        .iter()
        .map(|group| Ok(call.viewer().user_group(group, members.remove(&group.id).unwrap_or_default())?))
        .collect()
}

/// Shows a user group with its members. In `standard`, null if there is none.
#[derive(Deserialize, JsonSchema)]
struct GetUserGroup {
    usergroupid: Id,
}

async fn get_user_group(call: &mut Call, args: GetUserGroup) -> Outcome<Cached<Option<UserGroupView>>> {
    let found = call.user_group(&args.usergroupid).await;
    let found = call.or_null(found)?;
    Ok(Cached::showing(Shows::NoRepo, show(call, found.as_slice()).await?.pop()))
}

/// Lists user groups by name.
#[derive(Deserialize, JsonSchema)]
struct GetUserGroups {}

async fn get_user_groups(call: &mut Call, _: GetUserGroups) -> Outcome<Cached<Vec<UserGroupView>>> {
    let groups = user_groups::list(&mut call.session, &call.actor).await?;
    Ok(Cached::showing(Shows::NoRepo, show(call, &groups).await?))
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Changed {
    msg: String,
    user_group: Option<UserGroupView>,
    users_group: Option<UserGroupView>,
}

async fn changed(call: &mut Call, msg: String, group: Option<UserGroup>) -> Outcome<Changed> {
    let shown = show(call, group.as_slice()).await?.pop();
    Ok(Changed { msg, user_group: shown.clone(), users_group: shown })
}

#[derive(Deserialize, JsonSchema)]
struct Details {
    description: Option<String>,
    /// For a new group the default is the caller, and only an admin may name someone.
    owner: Option<Id>,
    /// On for a new group. An inactive group gives its members nothing.
    active: Option<bool>,
}

/// Creates a user group.
#[derive(Deserialize, JsonSchema)]
struct CreateUserGroup {
    group_name: String,
    #[serde(flatten)]
    details: Details,
}

async fn create_user_group(
    call: &mut Call,
    CreateUserGroup { group_name, details }: CreateUserGroup,
) -> Outcome<Change<Changed>> {
    Globals::of(&mut call.session, &call.actor)
        .await?
        .require(Right::CreateUserGroup)
        .map_err(|cause| Failure::denied().because(cause))?;
    let owner = call.owner(&details.owner).await?.unwrap_or(call.actor.id);
    let word = call.user_group_word();
    let changes = Changes { description: details.description, active: details.active, ..Changes::default() };
    let group = match user_groups::create(&mut call.session, &group_name, owner, changes).await {
        Err(Error::Exists { name, .. }) => Err(Error::exists(word, name).into()),
        created => created.or_say(|| format!("failed to create group `{}`", shorten(&group_name, 300))),
    }?;
    Ok(Change::to_site(changed(call, format!("created new {word} `{}`", group.name), Some(group)).await?))
}

/// Changes a user group. What is not given stays as it is.
#[derive(Deserialize, JsonSchema)]
struct UpdateUserGroup {
    usergroupid: Id,
    group_name: Option<String>,
    #[serde(flatten)]
    details: Details,
}

async fn update_user_group(
    call: &mut Call,
    UpdateUserGroup { usergroupid, group_name, details }: UpdateUserGroup,
) -> Outcome<Change<Changed>> {
    let group = call.user_group(&usergroupid).await?;
    let owner = match &details.owner {
        Some(owner) => Some(call.user(owner).await?.as_owner("owner")?),
        None => None,
    };
    let changes = Changes { name: group_name, description: details.description, owner, active: details.active };
    let group = user_groups::update(&mut call.session, group.id, changes)
        .await
        .say(|| format!("failed to update user group `{}`", *usergroupid))?;
    Ok(Change::to_site(changed(call, format!("updated user group ID:{} {}", group.id, group.name), Some(group)).await?))
}

/// Deletes a user group that has no grants on repositories.
#[derive(Deserialize, JsonSchema)]
struct DeleteUserGroup {
    usergroupid: Id,
}

async fn delete_user_group(call: &mut Call, args: DeleteUserGroup) -> Outcome<Change<Changed>> {
    let group = call.user_group(&args.usergroupid).await?;
    user_groups::delete(&mut call.session, &call.actor, &group).await?;
    Ok(Change::to_site(changed(call, format!("deleted user group ID:{} {}", group.id, group.name), None).await?))
}

/// Adds a user to a user group. `success` is false if they were in it already.
#[derive(Deserialize, JsonSchema)]
struct AddMember {
    usergroupid: Id,
    userid: Id,
}

/// Removes a user from a user group. `success` is false if they were not in it.
#[derive(Deserialize, JsonSchema)]
struct RemoveMember {
    #[serde(flatten)]
    who: AddMember,
}

async fn add_member(call: &mut Call, args: AddMember) -> Outcome<Change<Done>> {
    let group = call.user_group(&args.usergroupid).await?;
    let user = call.user(&args.userid).await?;
    let success = user_groups::add_member(&mut call.session, &group, &user).await?;
    let pattern = match success {
        false => "User is already in that group",
        true if call.says_users_group => "added member `{0}` to users group `{1}`",
        true => call.dialect.words.added_member,
    };
    Ok(Change::to_site(Done { msg: fill(pattern, user.name, group.name), success }))
}

async fn remove_member(call: &mut Call, RemoveMember { who }: RemoveMember) -> Outcome<Change<Done>> {
    let group = call.user_group(&who.usergroupid).await?;
    let user = call.user(&who.userid).await?;
    let success = user_groups::remove_member(&mut call.session, &group, &user).await?;
    let pattern = if success {
        call.dialect.words.removed_member.replace("user group", call.user_group_word())
    } else {
        "User wasn't in group".to_owned()
    };
    Ok(Change::to_site(Done { msg: fill(&pattern, user.name, group.name), success }))
}
