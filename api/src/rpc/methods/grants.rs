//! Grants on repositories and their groups, and global permissions.

use repoyard_base::names;
use repoyard_base::text::shorten;
use repoyard_domain::access::globals::{self, Right};
use repoyard_domain::access::{Grantee, Scope, grants};
use repoyard_domain::repos::group_edits::{self, Children};

use super::prelude::*;

pub fn methods() -> Vec<Method> {
    vec![
        Method::change("grant_user_permission", grant_user),
        Method::change("revoke_user_permission", revoke_user),
        Method::change("grant_user_group_permission", grant_group)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::OfKallithea)
            .also_named(&["grant_users_group_permission"]),
        Method::change("revoke_user_group_permission", revoke_group)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::OfKallithea)
            .also_named(&["revoke_users_group_permission"]),
        Method::change("grant_user_permission_to_repo_group", grant_user_in_group)
            .open_to(Users::WithRepoGroupLevel(Level::Admin), InDialects::AllButRhodecode),
        Method::change("revoke_user_permission_from_repo_group", revoke_user_in_group)
            .open_to(Users::WithRepoGroupLevel(Level::Admin), InDialects::AllButRhodecode),
        Method::change("grant_user_group_permission_to_repo_group", grant_group_in_group)
            .open_to(Users::WithRepoGroupLevel(Level::Admin), InDialects::AllButRhodecode),
        Method::change("revoke_user_group_permission_from_repo_group", revoke_group_in_group)
            .open_to(Users::WithRepoGroupLevel(Level::Admin), InDialects::AllButRhodecode),
        Method::change("set_global_permissions", set_global_permissions),
    ]
}

/// Sets a user's permission on a repository. The user `default` stands for everyone.
#[derive(Deserialize, JsonSchema)]
struct GrantUser {
    repoid: Id,
    userid: Id,
    /// `repository.none`, `repository.read`, `repository.write` or `repository.admin`.
    perm: String,
}

/// Removes a user's own grant on a repository. Their groups' and the default grant still apply.
#[derive(Deserialize, JsonSchema)]
struct RevokeUser {
    repoid: Id,
    userid: Id,
}

/// Sets a user group's permission on a repository.
#[derive(Deserialize, JsonSchema)]
struct GrantGroup {
    repoid: Id,
    usergroupid: Id,
    /// `repository.none`, `repository.read`, `repository.write` or `repository.admin`.
    perm: String,
}

/// Removes a user group's grant on a repository.
#[derive(Deserialize, JsonSchema)]
struct RevokeGroup {
    repoid: Id,
    usergroupid: Id,
}

async fn grant_user(call: &mut Call, args: GrantUser) -> Outcome<Change<Done>> {
    on_repo(call, &args.repoid, (Some(&args.userid), None), Some(&args.perm)).await
}

async fn revoke_user(call: &mut Call, args: RevokeUser) -> Outcome<Change<Done>> {
    on_repo(call, &args.repoid, (Some(&args.userid), None), None).await
}

async fn grant_group(call: &mut Call, args: GrantGroup) -> Outcome<Change<Done>> {
    on_repo(call, &args.repoid, (None, Some(&args.usergroupid)), Some(&args.perm)).await
}

async fn revoke_group(call: &mut Call, args: RevokeGroup) -> Outcome<Change<Done>> {
    on_repo(call, &args.repoid, (None, Some(&args.usergroupid)), None).await
}

/// A user or a user group.
type Who<'a> = (Option<&'a Id>, Option<&'a Id>);

async fn on_repo(call: &mut Call, repo: &Id, who: Who<'_>, perm: Option<&str>) -> Outcome<Change<Done>> {
    let repo = call.repo(repo).await?;
    let (grantee, name) = call.grantee(who.0, who.1).await?;
    let level = perm.map(|perm| level_named(Scope::Repo, perm)).transpose()?;
    grants::set(&mut call.session, Scope::Repo, &[repo.id.0], grantee, level).await?;
    let kind = match grantee {
        Grantee::User(_) => "user",
        // Both manuals say just "group".
        Grantee::Group(_) if call.says_users_group && !call.dialect.error_names_cause => "users group",
        Grantee::Group(_) => call.dialect.words.grantee_group,
    };
    Ok(Change::to_repo(
        repo.label(),
        Done::new(format!("{} for {kind}: `{name}` in repo: `{}`", verb(Scope::Repo, level), repo.name)),
    ))
}

fn verb(scope: Scope, level: Option<Level>) -> String {
    level.map_or_else(|| "Revoked perm".to_owned(), |level| format!("Granted perm: `{}`", scope.permission(level)))
}

pub fn level_named(scope: Scope, perm: &str) -> Outcome<Level> {
    scope.parse("perm", perm).say(|| {
        match scope == Scope::RepoGroup
            && [Scope::Repo, Scope::UserGroup].iter().any(|other| other.level_named(perm).is_some())
        {
            true => format!("permission `{}` is invalid, should start with group.", shorten(perm, 60)),
            false => format!("permission `{}` does not exist", shorten(perm, 60)),
        }
    })
}

#[derive(Deserialize, JsonSchema)]
struct InGroup {
    repogroupid: Id,
    /// What under the group it also applies to, at any depth and in the trash too: `none`, which is the default, `repos`, `groups` or `all`.
    apply_to_children: Option<String>,
}

/// Sets a user's permission on a repository group. Write permission lets them create repositories in it.
#[derive(Deserialize, JsonSchema)]
struct GrantUserInGroup {
    #[serde(flatten)]
    place: InGroup,
    userid: Id,
    /// `group.none`, `group.read`, `group.write` or `group.admin`.
    perm: String,
}

/// Removes a user's own grant on a repository group.
#[derive(Deserialize, JsonSchema)]
struct RevokeUserInGroup {
    #[serde(flatten)]
    place: InGroup,
    userid: Id,
}

/// Sets a user group's permission on a repository group.
#[derive(Deserialize, JsonSchema)]
struct GrantGroupInGroup {
    #[serde(flatten)]
    place: InGroup,
    usergroupid: Id,
    /// `group.none`, `group.read`, `group.write` or `group.admin`.
    perm: String,
}

/// Removes a user group's grant on a repository group.
#[derive(Deserialize, JsonSchema)]
struct RevokeGroupInGroup {
    #[serde(flatten)]
    place: InGroup,
    usergroupid: Id,
}

async fn grant_user_in_group(call: &mut Call, args: GrantUserInGroup) -> Outcome<Change<Done>> {
    on_group(call, args.place, (Some(&args.userid), None), Some(&args.perm)).await
}

async fn revoke_user_in_group(call: &mut Call, args: RevokeUserInGroup) -> Outcome<Change<Done>> {
    on_group(call, args.place, (Some(&args.userid), None), None).await
}

async fn grant_group_in_group(call: &mut Call, args: GrantGroupInGroup) -> Outcome<Change<Done>> {
    on_group(call, args.place, (None, Some(&args.usergroupid)), Some(&args.perm)).await
}

async fn revoke_group_in_group(call: &mut Call, args: RevokeGroupInGroup) -> Outcome<Change<Done>> {
    on_group(call, args.place, (None, Some(&args.usergroupid)), None).await
}

async fn on_group(call: &mut Call, place: InGroup, who: Who<'_>, perm: Option<&str>) -> Outcome<Change<Done>> {
    let group = call.repo_group(&place.repogroupid).await?;
    let (grantee, name) = call.grantee(who.0, who.1).await?;
    let level = perm.map(|perm| level_named(Scope::RepoGroup, perm)).transpose()?;
    let children =
        place.apply_to_children.map_or(Ok(Children::None), |word| Children::parse("apply_to_children", &word))?;
    group_edits::grant(&mut call.session, &call.actor, &group, children, grantee, level).await?;
    let kind = if matches!(grantee, Grantee::User(_)) { "user" } else { "user group" };
    let verb = verb(Scope::RepoGroup, level);
    let leaf = names::leaf(&group.name);
    Ok(Change::to_site(Done::new(format!(
        "{verb} (recursive:{}) for {kind}: `{name}` in repo group: `{leaf}`",
        children.as_str()
    ))))
}

/// Gives or withholds the permissions that belong to no object. Those of the user `default` apply to everyone else.
#[derive(Deserialize, JsonSchema)]
struct SetGlobalPermissions {
    /// Give this or `usergroupid`.
    userid: Option<Id>,
    usergroupid: Option<Id>,
    /// To create repositories. Everyone has it at first.
    create_repo: Option<bool>,
    /// To fork. Everyone has it at first.
    fork_repo: Option<bool>,
    /// To create user groups, in the Kallithea dialects. Nobody has it at first.
    create_user_group: Option<bool>,
    /// Removes the settings that this call does not give, so that they are inherited again.
    #[serde(default)]
    inherit: bool,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct GlobalPermissions {
    #[serde(flatten)]
    done: Done,
    /// The flags now set on this user or group itself.
    permissions: Vec<String>,
}

async fn set_global_permissions(call: &mut Call, args: SetGlobalPermissions) -> Outcome<Change<GlobalPermissions>> {
    let (grantee, name) = call.grantee(args.userid.as_ref(), args.usergroupid.as_ref()).await?;
    for (right, allowed) in [
        (Right::CreateRepo, args.create_repo),
        (Right::Fork, args.fork_repo),
        (Right::CreateUserGroup, args.create_user_group),
    ] {
        if allowed.is_some() || args.inherit {
            globals::set(&mut call.session, grantee, right, allowed).await?;
        }
    }
    Ok(Change::to_site(GlobalPermissions {
        done: Done::new(format!("Set the global permissions of `{name}`")),
        permissions: globals::own(&mut call.session, grantee).await?,
    }))
}
