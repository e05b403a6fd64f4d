use repoyard_base::text::shorten;
use repoyard_domain::access::globals::{Globals, Right};
use repoyard_domain::accounts::user_groups::{self, Changes, UserGroup};

use super::prelude::*;
use crate::dialect::fill;
use crate::rpc::replies::user::UserGroupView;

pub fn methods() -> Vec<Method> {
    let reader = Rule::UserGroup(Level::Read, Kallithea);
    let admin = Rule::UserGroup(Level::Admin, Kallithea);
    let readers = "any user, for the groups that they may read";
    let creators = "users who may create user groups";
    vec![
        Method::new("get_user_group", CachedRead, reader, get_user_group).also(&["get_users_group"]),
        Method::new("get_user_groups", CachedRead, Rule::User(Kallithea, readers), get_user_groups)
            .also(&["get_users_groups"]),
        Method::new("create_user_group", Change, Rule::User(Kallithea, creators), create_user_group)
            .also(&["create_users_group"]),
        Method::new("update_user_group", Change, admin, update_user_group).also(&["update_users_group"]),
        Method::new("delete_user_group", Change, admin, delete_user_group).also(&["delete_users_group"]),
        Method::new("add_user_to_user_group", Change, admin, add_member).also(&[
            "add_user_to_users_group",
            "add_user_user_group",
            "add_user_users_group",
        ]),
        Method::new("remove_user_from_user_group", Change, admin, remove_member)
            .also(&["remove_user_from_users_group"]),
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

async fn get_user_group(call: &mut Call, args: GetUserGroup) -> Outcome<Option<UserGroupView>> {
    let found = call.user_group(&args.usergroupid).await;
    let found = call.or_null(found)?;
    Ok(show(call, found.as_slice()).await?.pop())
}

/// Lists user groups by name.
#[derive(Deserialize, JsonSchema)]
struct GetUserGroups {}

async fn get_user_groups(call: &mut Call, _: GetUserGroups) -> Outcome<Vec<UserGroupView>> {
    let groups = user_groups::list(&mut call.session, &call.actor).await?;
    show(call, &groups).await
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
) -> Outcome<Changed> {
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
    changed(call, format!("created new {word} `{}`", group.name), Some(group)).await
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
) -> Outcome<Changed> {
    let group = call.user_group(&usergroupid).await?;
    let owner = match &details.owner {
        Some(owner) => Some(call.user(owner).await?.as_owner("owner")?),
        None => None,
    };
    let changes = Changes { name: group_name, description: details.description, owner, active: details.active };
    let group = user_groups::update(&mut call.session, group.id, changes)
        .await
        .say(|| format!("failed to update user group `{}`", *usergroupid))?;
    changed(call, format!("updated user group ID:{} {}", group.id, group.name), Some(group)).await
}

/// Deletes a user group that has no grants on repositories.
#[derive(Deserialize, JsonSchema)]
struct DeleteUserGroup {
    usergroupid: Id,
}

async fn delete_user_group(call: &mut Call, args: DeleteUserGroup) -> Outcome<Changed> {
    let group = call.user_group(&args.usergroupid).await?;
    user_groups::delete(&mut call.session, &call.actor, &group).await?;
    changed(call, format!("deleted user group ID:{} {}", group.id, group.name), None).await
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

async fn add_member(call: &mut Call, args: AddMember) -> Outcome<Done> {
    let group = call.user_group(&args.usergroupid).await?;
    let user = call.user(&args.userid).await?;
    let success = user_groups::add_member(&mut call.session, &group, &user).await?;
    let pattern = match success {
        false => "User is already in that group",
        true if call.says_users_group => "added member `{0}` to users group `{1}`",
        true => call.dialect.words.added_member,
    };
    Ok(Done { msg: fill(pattern, user.name, group.name), success })
}

async fn remove_member(call: &mut Call, RemoveMember { who }: RemoveMember) -> Outcome<Done> {
    let group = call.user_group(&who.usergroupid).await?;
    let user = call.user(&who.userid).await?;
    let success = user_groups::remove_member(&mut call.session, &group, &user).await?;
    let pattern = if success {
        call.dialect.words.removed_member.replace("user group", call.user_group_word())
    } else {
        "User wasn't in group".to_owned()
    };
    Ok(Done { msg: fill(&pattern, user.name, group.name), success })
}
