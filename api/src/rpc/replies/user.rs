//! Users, user groups, and the members of what they have grants on.

use repoyard_base::Result;
use repoyard_base::ids::UserId;
use repoyard_domain::access::Scope;
use repoyard_domain::accounts::User;
use repoyard_domain::accounts::members::Members;
use repoyard_domain::accounts::user_groups::UserGroup;
use schemars::JsonSchema;
use serde::Serialize;

use super::{Date, Viewer};

#[derive(Clone, Serialize, JsonSchema)]
#[schemars(rename = "User")]
pub struct UserView {
    user_id: i64,
    username: String,
    firstname: Option<String>,
    lastname: Option<String>,
    email: Option<String>,
    /// The additional addresses. In the dialects named after a server, the main one comes first.
    emails: Vec<String>,
    active: bool,
    admin: bool,
    /// The same as `extern_name`.
    ldap_dn: Option<String>,
    extern_type: Option<String>,
    extern_name: Option<String>,
    /// The last sign-in to the console.
    last_login: Option<Date>,
    /// Only for admins, and from `get_user` for the user themselves. Never for a key that expires.
    #[serde(skip_serializing_if = "Option::is_none")]
    api_key: Option<String>,
    /// The user's own allowed ranges. Only for the user themselves and for admins.
    #[serde(skip_serializing_if = "Option::is_none")]
    ip_addresses: Option<Vec<String>>,
}

#[derive(Clone, Serialize, JsonSchema)]
#[schemars(rename = "UserGroup")]
pub struct UserGroupView {
    users_group_id: i64,
    group_name: String,
    group_description: String,
    active: bool,
    owner: String,
    members: Vec<UserView>,
}

/// A grant. One to a user also has every field of a User; one to a group has `id`, `users_group_id`, `group_name` and `active`.
#[derive(Serialize, JsonSchema)]
pub struct Member {
    /// `user`, or for a group `users_group` (`user_group` in the Kallithea dialects).
    r#type: &'static str,
    name: String,
    permission: &'static str,
    #[serde(flatten)]
    #[schemars(skip)]
    details: super::Either<Box<UserView>, GroupMember>,
}

#[derive(Serialize)]
struct GroupMember {
    id: i64,
    users_group_id: i64,
    group_name: String,
    active: bool,
}

impl Viewer<'_> {
    /// For a user inside another object, which may well be passed on: the caller's own key stays out.
    pub fn user(&self, user: User) -> Result<UserView> {
        self.account(user).map(|view| UserView { api_key: view.api_key.filter(|_| self.actor.admin), ..view })
    }

    pub fn account(&self, user: User) -> Result<UserView> {
        let api_key = user.api_key(self.vault, self.actor)?;
        let is_open = user.is_open_to(self.actor);
        let name = |name: Option<String>| name.or(self.dialect.unset_name.map(str::to_owned));
        let main = user.email.clone().filter(|_| self.dialect.emails_include_main);
        Ok(UserView {
            user_id: user.id.0,
            username: user.name,
            firstname: name(user.firstname),
            lastname: name(user.lastname),
            email: user.email,
            emails: main.into_iter().chain(user.extra_emails).collect(),
            active: user.active,
            admin: user.admin,
            ldap_dn: user.extern_name.clone().filter(|_| user.id != UserId::DEFAULT),
            extern_type: user.extern_type,
            extern_name: user.extern_name,
            last_login: user.last_login.map(Date),
            api_key: api_key.map(|key| key.expose().to_owned()),
            ip_addresses: is_open.then_some(user.ip_ranges),
        })
    }

    pub fn users(&self, users: Vec<User>) -> Result<Vec<UserView>> {
        users.into_iter().map(|user| self.user(user)).collect()
    }

    pub fn user_group(&self, group: &UserGroup, members: Vec<User>) -> Result<UserGroupView> {
        Ok(UserGroupView {
            users_group_id: group.id.0,
            group_name: group.name.clone(),
            group_description: group.description.clone(),
            active: group.active,
            owner: group.owner.clone(),
            members: self.users(members)?,
        })
    }

    pub fn members(&self, scope: Scope, members: Members) -> Result<Vec<Member>> {
        let users = members.users.into_iter().map(|(user, level)| {
            let name = user.name.clone();
            let details = super::Either::This(Box::new(self.user(user)?));
            Ok(Member { r#type: "user", name, permission: scope.permission(level), details })
        });
        let groups = members.groups.into_iter().map(|group| {
            let details = GroupMember {
                id: group.id.0,
                users_group_id: group.id.0,
                group_name: group.name.clone(),
                active: group.active,
            };
            let permission = scope.permission(group.level);
            Ok(Member {
                r#type: self.dialect.group_member_type,
                name: group.name,
                permission,
                details: super::Either::That(details),
            })
        });
        users.chain(groups).collect()
    }
}
