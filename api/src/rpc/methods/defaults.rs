//! How open new things start.

use repoyard_domain::access::{Scope, defaults};

use super::prelude::*;

pub fn methods() -> Vec<Method> {
    vec![
        Method::read("get_default_permissions", get_default_permissions),
        Method::change("set_default_permissions", set_default_permissions),
    ]
}

/// What the user `default` gets on each new object.
#[derive(Serialize, JsonSchema)]
struct DefaultPermissions {
    repo_perm: &'static str,
    repo_group_perm: &'static str,
    user_group_perm: &'static str,
    /// Whether new repositories start private.
    private: bool,
}

/// Shows how open new repositories, repository groups and user groups start.
#[derive(Deserialize, JsonSchema)]
struct GetDefaultPermissions {}

async fn get_default_permissions(call: &mut Call, _: GetDefaultPermissions) -> Outcome<DefaultPermissions> {
    let session = &mut call.session;
    Ok(DefaultPermissions {
        repo_perm: Scope::Repo.permission(defaults::level(session, Scope::Repo).await?),
        repo_group_perm: Scope::RepoGroup.permission(defaults::level(session, Scope::RepoGroup).await?),
        user_group_perm: Scope::UserGroup.permission(defaults::level(session, Scope::UserGroup).await?),
        private: defaults::is_private(session).await?,
    })
}

/// Sets what the user `default` gets on new objects. Those that exist, and what is not given, stay as they are.
#[derive(Deserialize, JsonSchema)]
struct SetDefaultPermissions {
    /// `repository.read` at first.
    repo_perm: Option<String>,
    /// `group.read` at first.
    repo_group_perm: Option<String>,
    /// `usergroup.read` at first.
    user_group_perm: Option<String>,
    /// Whether a repository that is created, forked or found by a rescan is private, unless its call says otherwise.
    private: Option<bool>,
}

async fn set_default_permissions(call: &mut Call, args: SetDefaultPermissions) -> Outcome<Change<DefaultPermissions>> {
    let given = [
        (Scope::Repo, "repo_perm", args.repo_perm),
        (Scope::RepoGroup, "repo_group_perm", args.repo_group_perm),
        (Scope::UserGroup, "user_group_perm", args.user_group_perm),
    ];
    for (scope, argument, permission) in given {
        if let Some(permission) = permission {
            defaults::set_level(&mut call.session, scope, scope.parse(argument, &permission)?).await?;
        }
    }
    if let Some(private) = args.private {
        defaults::set_private(&mut call.session, private).await?;
    }
    Ok(Change::to_site(get_default_permissions(call, GetDefaultPermissions {}).await?))
}
