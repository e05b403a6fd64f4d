//! Users with their keys and addresses, and user groups.

use std::collections::HashSet;

use repoyard_base::addresses::parse_range;
use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::names::fold;
use repoyard_base::secrets::Secret;
use repoyard_base::{Error, Result};

use super::source::Stamp;
use super::{Import, LeftBehind, require_distinct};
use crate::accounts::{User, keys};

record! {
    struct OldUser {
        id: i64 = "user_id",
        name: String = "username",
        password: Option<String> = "password",
        active: bool = "CASE WHEN active THEN 1 ELSE 0 END",
        admin: bool = "CASE WHEN admin THEN 1 ELSE 0 END",
        firstname: Option<String> = "firstname",
        lastname: Option<String> = "lastname",
        email: Option<String> = "NULLIF(email, '')",
        last_login: Option<Stamp> = "CAST(last_login AS TEXT)",
        extern_type: Option<String> = "{extern_type}",
        extern_name: Option<String> = "{extern_name}",
        api_key: Option<String> = "NULLIF(api_key, '')",
        created: Option<Stamp> = "{created}",
    }
}

record! {
    struct OldGroup {
        id: i64 = "users_group_id",
        name: String = "users_group_name",
        description: String = "{user_group_description}",
        active: bool = "CASE WHEN users_group_active THEN 1 ELSE 0 END",
        owner: i64 = "{owner}",
        created: Option<Stamp> = "{created}",
    }
}

impl Import {
    pub(super) async fn bring_accounts(&mut self) -> Result<()> {
        let users: Vec<OldUser> =
            self.source.all(&format!("SELECT {} FROM users ORDER BY user_id", OldUser::COLUMNS)).await?;
        require_distinct("users", users.iter().map(|user| user.name.as_str()))?;
        if !users.iter().any(|user| user.admin && user.active) {
            return Err(Error::Setup("the database has no active administrator".to_owned()));
        }
        let mut addresses = self.bring_users(&users).await?;
        self.bring_keys(&users).await?;

        let mut rows = Vec::new();
        let extra = "SELECT m.user_id, u.username, m.email FROM user_email_map m JOIN users u ON u.user_id = m.user_id \
            WHERE m.email <> '' ORDER BY m.email_id";
        for (user, name, address) in self.source.all::<(i64, String, String)>(extra).await? {
            if addresses.insert(fold(&address)) {
                rows.push(params![fold(&address), address, self.source.user(user)]);
            } else {
                self.report.notes.push(format!("the further address {address} of `{name}` is dropped as a duplicate"));
            }
        }
        self.bring("additional e-mail addresses", "extra_emails (address_key, address, user_id)", rows).await?;

        let mut ranges = HashSet::new();
        for (user, range) in self.source.all_of::<(i64, String)>("user_id, ip_addr", "user_ip_map", "").await? {
            // Dropping a range could lift a restriction.
            let range = parse_range(&range)
                .map_err(|cause| Error::Setup(format!("user {user} has an unreadable IP range: {cause}")))?;
            ranges.extend(self.source.user(user).map(|user| (user, range.to_string())));
        }
        self.bring(
            "IP ranges",
            "ip_ranges (user_id, cidr)",
            ranges.into_iter().map(|(user, range)| params![user, range]).collect(),
        )
        .await?;
        self.bring_user_groups().await
    }

    /// Returns the e-mail addresses now in use.
    async fn bring_users(&mut self, users: &[OldUser]) -> Result<HashSet<String>> {
        let mut rows = Vec::new();
        let mut addresses = HashSet::new();
        let mut carried_on = 0;
        let mut stranded = 0;
        for user in users {
            let id = self.source.user(user.id);
            let is_default = id == Some(UserId::DEFAULT);
            if is_default {
                self.report.anonymous = user.active;
            } else if id != Some(UserId(user.id)) {
                self.report
                    .notes
                    .push(format!("user `{}` swapped ids with `default`, which must be user 1", user.name));
            }
            let is_external =
                !matches!(user.extern_type.as_deref(), None | Some("" | "internal" | "kallithea" | "rhodecode"));
            if matches!(user.extern_type.as_deref(), Some(User::LDAP | User::PROXY)) {
                carried_on += 1;
            } else if is_external {
                stranded += 1;
                let kind = user.extern_type.as_deref().unwrap_or_default();
                self.report.notes.push(format!(
                    "user `{}` signed in through {kind}, and now needs an API key or a new password",
                    user.name
                ));
            }
            let password = user.password.as_ref().filter(|hash| hash.starts_with("$2") && !is_external && !is_default);
            if password.is_none()
                && !is_external
                && !is_default
                && user.password.as_ref().is_some_and(|hash| !hash.is_empty())
            {
                self.report
                    .notes
                    .push(format!("the password of `{}` is not stored with bcrypt, so they need a new one", user.name));
            }
            let email_key = user.email.as_deref().map(fold).filter(|key| addresses.insert(key.clone()));
            if let (Some(address), None) = (&user.email, &email_key) {
                let name = &user.name;
                self.report.notes.push(format!(
                    "the address {address} of `{name}` is a duplicate, and no longer names them at sign-in"
                ));
            }
            let OldUser { name, email, firstname, lastname, extern_type, extern_name, .. } = user;
            let (active, admin, last_login) =
                (user.active || is_default, user.admin && !is_default, user.last_login.as_ref().map(|stamp| stamp.0));
            rows.push(params![
                id,
                name,
                fold(name),
                email,
                email_key,
                firstname,
                lastname,
                password,
                active,
                admin,
                extern_type,
                extern_name,
                last_login,
                Stamp::or_now(&user.created)
            ]);
        }
        let columns = "name, name_key, email, email_key, firstname, lastname, password_hash, active, admin, extern_type, extern_name, last_login, created_at";
        self.bring_with_ids("users, with `default`", "users", columns, rows).await?;
        self.report.brought.push(("LDAP and proxy sign-ins", carried_on));
        let instead = "LDAP, a proxy or a new password lets them in";
        self.report.left_behind.push(LeftBehind { what: "sign-ins through PAM or Crowd", count: stranded, instead });
        self.target.change("UPDATE installation SET anonymous = $1", params![self.report.anonymous]).await?;
        Ok(addresses)
    }

    async fn bring_keys(&mut self, users: &[OldUser]) -> Result<()> {
        let main = users
            .iter()
            .map(|user| (user.id, user.api_key.clone().map_or_else(Secret::generate, Secret::new), None, None));
        let columns = "user_id, api_key, COALESCE(description, ''), CAST(expires * 1000 AS BIGINT)";
        let extra =
            self.source.all_of::<(i64, String, String, i64)>(columns, "user_api_keys", "ORDER BY user_api_key_id");
        let extra = extra.await?.into_iter();
        let extra = extra.map(|(user, key, description, end)| {
            (user, Secret::new(key), Some(description), (end >= 0).then_some(Time(end)))
        });
        let mut rows = Vec::new();
        let mut seen = HashSet::new();
        for (user, key, description, end) in main.chain(extra) {
            let Some(user) = self.source.user(user).filter(|user| *user != UserId::DEFAULT) else { continue };
            if !seen.insert(key.expose().to_owned()) {
                return Err(Error::Setup(format!(
                    "an API key of user {user} is in the database twice; reset it on the old server first"
                )));
            }
            rows.push(keys::row(&self.target.yard.vault, user, &key, description.as_deref(), end)?);
        }
        self.bring("API keys", keys::INSERT_TARGET, rows).await
    }

    async fn bring_user_groups(&mut self) -> Result<()> {
        let groups: Vec<OldGroup> = self.source.all(&format!("SELECT {} FROM users_groups", OldGroup::COLUMNS)).await?;
        require_distinct("user groups", groups.iter().map(|group| group.name.as_str()))?;
        let row = |group: &OldGroup| {
            Ok(params![
                group.id,
                group.name,
                fold(&group.name),
                group.description,
                group.active,
                self.source.owner(group.owner, &group.name)?,
                Stamp::or_now(&group.created)
            ])
        };
        let rows = groups.iter().map(row).collect::<Result<_>>()?;
        self.bring_with_ids(
            "user groups",
            "user_groups",
            "name, name_key, description, active, owner_id, created_at",
            rows,
        )
        .await?;

        let members = "SELECT DISTINCT users_group_id, user_id FROM users_groups_members WHERE users_group_id IN (SELECT users_group_id FROM users_groups)";
        let members = self.source.all::<(i64, i64)>(members).await?.into_iter();
        let rows = members
            .filter_map(|(group, user)| {
                Some(params![group, self.source.user(user).filter(|user| *user != UserId::DEFAULT)?])
            })
            .collect();
        self.bring("memberships", "memberships (user_group_id, user_id)", rows).await
    }
}
