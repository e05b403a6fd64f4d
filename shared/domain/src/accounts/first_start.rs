//! The accounts of a new installation, and the way back in for a locked-out operator.

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::secrets::Secret;
use serde_json::json;

use super::keys;
use super::users::{self, Profile};
use crate::access::globals;
use crate::audit::{self, Event};
use crate::{Actor, Session, Yard};

/// Makes `default` and `admin`, unless there are users. Returns the admin's key if it was generated.
pub(crate) async fn create_accounts(session: &mut Session) -> Result<Option<Secret>> {
    if session.exists("SELECT 1 FROM users", vec![]).await? {
        return Ok(None);
    }
    let insert = "INSERT INTO users (id, name, name_key, email, firstname, lastname, active, admin, created_at) \
        VALUES (1, 'default', 'default', 'anonymous@localhost', 'Anonymous', 'User', 1, 0, $1)";
    session.change(insert, params![Time::now()]).await?;
    session.continue_ids_after("users", UserId::DEFAULT.0).await?;
    let flags = globals::DEFAULTS.map(|flag| params![UserId::DEFAULT, flag]);
    session.insert_many("global_permissions (user_id, flag)", flags.into()).await?;

    let profile = Profile { admin: Some(true), email: Some("admin@localhost".to_owned()), ..Profile::default() };
    let admin = users::create(session, "admin", profile).await?;
    let given = session.yard.settings.admin_key.clone();
    let key = given.clone().unwrap_or_else(Secret::generate);
    keys::set_main(session, admin.id, &key).await?;
    Ok(given.is_none().then_some(key))
}

pub struct Recovery {
    pub name: String,
    pub key: Secret,
    /// The IP ranges that still restrict the account.
    pub ranges: Vec<String>,
}

/// Gives an account a new main key, making it an active admin if it is not. Without a name, the oldest admin.
pub async fn recover_admin(yard: &Yard, name: Option<&str>, clear_ranges: bool) -> Result<Recovery> {
    let mut session = yard.session();
    session.begin().await?;
    let oldest = "SELECT id FROM users WHERE admin = 1 ORDER BY active DESC, id LIMIT 1";
    let user = match name {
        Some(name) => users::get(&mut session, &name.into()).await?,
        None => {
            let id = session.one(oldest, vec![]).await?;
            users::by_id(&mut session, id).await?
        }
    };
    users::update(&mut session, &user, Profile { admin: Some(true), active: Some(true), ..Profile::default() }).await?;
    let key = keys::reset_main(&mut session, &Actor::system(), &user).await?;
    if clear_ranges {
        session.change("DELETE FROM ip_ranges WHERE user_id IN (1, $1)", params![user.id]).await?;
    }
    let ranges = super::ip_ranges::in_force(&mut session, user.id).await?.iter().map(ToString::to_string).collect();
    let details = json!({"user": user.name, "cleared_ip_ranges": clear_ranges});
    audit::record(&mut session, &Actor::system(), Event { action: "admin_key", repo: None, details }).await?;
    session.commit().await?;
    Ok(Recovery { name: user.name, key, ranges })
}
