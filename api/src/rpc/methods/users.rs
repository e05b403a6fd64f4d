//! User accounts.

use std::collections::BTreeMap;

use repoyard_base::ids::UserId;
use repoyard_base::text::shorten;
use repoyard_domain::access::globals::Globals;
use repoyard_domain::access::{Scope, grants};
use repoyard_domain::accounts::emails;
use repoyard_domain::accounts::passwords::PasswordHash;
use repoyard_domain::accounts::users::{self, Profile};

use super::prelude::*;
use super::repos::Page;
use crate::dialect::fill;
use crate::rpc::replies::user::UserView;

pub fn methods() -> Vec<Method> {
    vec![
        Method::cached_read("get_user", get_user)
            .waits_in(Lane::Others)
            .open_to(Users::Themselves, InDialects::AllButRhodecode),
        Method::cached_read("get_users", get_users).waits_in(Lane::Others),
        Method::change("create_user", create_user).begins_its_own_transaction(),
        Method::change("update_user", update_user).begins_its_own_transaction(),
        Method::change("delete_user", delete_user),
        Method::change("update_profile", update_profile)
            .open_to(Users::Any("any user, for themselves"), InDialects::All),
    ]
}

/// Shows a user with the permissions that apply to them. In `standard`, null if there is none.
#[derive(Deserialize, JsonSchema)]
struct GetUser {
    /// The default is the caller.
    userid: Option<Id>,
}

/// Every field of a User, and this.
#[derive(Serialize, JsonSchema)]
struct UserDetails {
    #[serde(flatten)]
    #[schemars(skip)]
    user: UserView,
    permissions: Permissions,
}

/// Only an admin also sees the objects on which the permission is `none`.
#[derive(Serialize, JsonSchema)]
struct Permissions {
    global: Vec<String>,
    repositories: BTreeMap<String, &'static str>,
    repositories_groups: BTreeMap<String, &'static str>,
    user_groups: BTreeMap<String, &'static str>,
}

async fn get_user(call: &mut Call, args: GetUser) -> Outcome<Cached<Option<UserDetails>>> {
    let found = call.own_user(&args.userid).await;
    let Some(user) = call.or_null(found)? else { return Ok(Cached::showing(Shows::NoRepo, None)) };
    let subject = match !user.active && call.dialect.inactive_user_shows_defaults {
        true => users::by_id(&mut call.session, UserId::DEFAULT).await?.actor(call.actor.precedence),
        false => user.actor(call.actor.precedence),
    };
    let mut maps = [const { BTreeMap::new() }; 3];
    for (scope, map) in [Scope::Repo, Scope::RepoGroup, Scope::UserGroup].into_iter().zip(&mut maps) {
        let visible = grants::levels(&mut call.session, &subject, scope)
            .await?
            .into_iter()
            .filter(|(_, level)| call.actor.admin || *level > Level::None);
        *map = visible.map(|(name, level)| (name, scope.permission(level))).collect();
    }
    let [repositories, repositories_groups, user_groups] = maps;
    let global = Globals::of(&mut call.session, &subject).await?.flags;
    Ok(Cached::showing(
        Shows::NoRepo,
        Some(UserDetails {
            user: call.viewer().account(user)?,
            permissions: Permissions { global, repositories, repositories_groups, user_groups },
        }),
    ))
}

/// Lists users by name.
#[derive(Deserialize, JsonSchema)]
struct GetUsers {
    #[serde(flatten)]
    page: Page,
}

async fn get_users(call: &mut Call, args: GetUsers) -> Outcome<Cached<Vec<UserView>>> {
    let found = users::list(&mut call.session, &args.page.into(), call.dialect.lists_default_user).await?;
    Ok(Cached::showing(Shows::NoRepo, call.viewer().users(found)?))
}

#[derive(Deserialize, JsonSchema)]
struct Account {
    /// A user without one signs in with an API key.
    password: Option<String>,
    firstname: Option<String>,
    lastname: Option<String>,
    /// On for a new user. An inactive user's keys, password and sign-ins do not work.
    active: Option<bool>,
    /// Off for a new user.
    admin: Option<bool>,
    /// `ldap` for a user whose password the directory checks, or `container` for one whom a proxy names.
    extern_type: Option<String>,
    /// The user's DN. Without `extern_type`, it too makes them a user of the directory.
    extern_name: Option<String>,
    /// Another name for `extern_name`.
    ldap_dn: Option<String>,
}

impl Account {
    /// Hashing is slow, so this comes before the write lock.
    async fn into_profile(self, name: Option<String>, email: Option<String>) -> Result<Profile, Error> {
        let password = match self.password.filter(|password| !password.is_empty()) {
            Some(password) => Some(PasswordHash::new("password", &password).await?),
            None => None,
        };
        let Self { firstname, lastname, active, admin, extern_type, extern_name, ldap_dn, .. } = self;
        Ok(Profile {
            name,
            email,
            password,
            firstname,
            lastname,
            active,
            admin,
            extern_type,
            extern_name: extern_name.or(ldap_dn),
        })
    }
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Changed {
    msg: String,
    user: Option<UserView>,
}

/// Creates a user with an API key.
#[derive(Deserialize, JsonSchema)]
struct CreateUser {
    username: String,
    email: String,
    #[serde(flatten)]
    account: Account,
}

async fn create_user(call: &mut Call, args: CreateUser) -> Outcome<Change<Changed>> {
    let create = async {
        let profile = args.account.into_profile(None, Some(args.email)).await?;
        call.session.begin().await?;
        users::create(&mut call.session, &args.username, profile).await
    };
    let user = create.await.or_say(|| format!("failed to create user `{}`", shorten(&args.username, 300)))?;
    Ok(Change::to_site(Changed {
        msg: format!("created new user `{}`", user.name),
        user: Some(call.viewer().user(user)?),
    }))
}

/// Changes a user. What is not given stays as it is. The last active admin cannot be demoted or deactivated.
#[derive(Deserialize, JsonSchema)]
struct UpdateUser {
    userid: Id,
    username: Option<String>,
    email: Option<String>,
    #[serde(flatten)]
    account: Account,
}

async fn update_user(call: &mut Call, args: UpdateUser) -> Outcome<Change<Changed>> {
    let failed = || format!("failed to update user `{}`", *args.userid);
    let profile = args.account.into_profile(args.username, args.email).await.say(failed)?;
    call.session.begin().await?;
    let user = call.user(&args.userid).await?;
    user.require_real().map_err(|_| Failure::new("conflict", call.dialect.words.default_user_fixed))?;
    let user = users::update(&mut call.session, &user, profile).await.say(failed)?;
    Ok(Change::to_site(Changed {
        msg: format!("updated user ID:{} {}", user.id, user.name),
        user: Some(call.viewer().user(user)?),
    }))
}

/// Deletes a user who owns nothing and is not the last active admin.
#[derive(Deserialize, JsonSchema)]
struct DeleteUser {
    userid: Id,
}

async fn delete_user(call: &mut Call, args: DeleteUser) -> Outcome<Change<Changed>> {
    let user = call.user(&args.userid).await?;
    users::delete(&mut call.session, &user)
        .await
        .say(|| fill(call.dialect.words.delete_user_failed, user.id, &user.name))?;
    Ok(Change::to_site(Changed { msg: format!("deleted user ID:{} {}", user.id, user.name), user: None }))
}

/// Changes the caller's own names and main e-mail address. What is not given stays as it is.
#[derive(Deserialize, JsonSchema)]
struct UpdateProfile {
    firstname: Option<String>,
    lastname: Option<String>,
    /// Nobody checks it, so an admin can still give it to another user.
    email: Option<String>,
}

async fn update_profile(call: &mut Call, args: UpdateProfile) -> Outcome<Change<Done>> {
    let user = call.own_user(&None).await?;
    if let Some(address) = args.email.filter(|address| !address.trim().is_empty()) {
        emails::choose_main(&mut call.session, &user, &address).await?;
    }
    let profile = Profile { firstname: args.firstname, lastname: args.lastname, ..Profile::default() };
    users::update(&mut call.session, &user, profile).await?;
    Ok(Change::to_site(Done::new(format!("Updated the profile of `{}`", user.name))))
}
