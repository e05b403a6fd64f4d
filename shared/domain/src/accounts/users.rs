//! User accounts.

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::names::{self, Ref, fold, free_text};
use repoyard_base::secrets::Secret;
use repoyard_base::{Error, Result};
use repoyard_store::db::{Listing, id_list};

use super::passwords::PasswordHash;
use super::{User, emails, keys, sign_ins};
use crate::Session;

/// The parts of an account that can be set. `None` leaves a part as it is.
#[derive(Default)]
pub struct Profile {
    pub name: Option<String>,
    pub email: Option<String>,
    pub password: Option<PasswordHash>,
    pub firstname: Option<String>,
    pub lastname: Option<String>,
    pub active: Option<bool>,
    pub admin: Option<bool>,
    pub extern_type: Option<String>,
    pub extern_name: Option<String>,
}

pub async fn find(session: &mut Session, user: &Ref) -> Result<Option<User>> {
    let sql = format!("SELECT {} FROM users u WHERE u.id = $1 OR u.name_key = $2", User::COLUMNS);
    Ok(user.choose(session.all(&sql, params![user.id(), user.key()]).await?, |user: &User| user.id.0))
}

pub async fn get(session: &mut Session, user: &Ref) -> Result<User> {
    find(session, user).await?.ok_or_else(|| Error::not_found("user", user))
}

/// Looks up by name alone, as signing in does.
pub async fn named(session: &mut Session, name: &str) -> Result<Option<User>> {
    let sql = format!("SELECT {} FROM users u WHERE u.name_key = $1", User::COLUMNS);
    session.optional(&sql, params![fold(name.trim())]).await
}

pub async fn by_id(session: &mut Session, id: UserId) -> Result<User> {
    let sql = format!("SELECT {} FROM users u WHERE u.id = $1", User::COLUMNS);
    session.optional(&sql, params![id]).await?.ok_or_else(|| Error::not_found("user", id))
}

pub async fn by_ids(session: &mut Session, ids: Vec<UserId>) -> Result<Vec<User>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let ids = id_list(ids.iter().map(|id| id.0));
    session.all(&format!("SELECT {} FROM users u WHERE u.id IN ({ids})", User::COLUMNS), vec![]).await
}

pub async fn list(session: &mut Session, listing: &Listing, with_default: bool) -> Result<Vec<User>> {
    let filter = listing.filter("u.name_key", 2);
    let page = listing.page();
    let sql = format!(
        "SELECT {} FROM users u WHERE (u.id <> 1 OR $1 = 1) AND {filter} ORDER BY u.name_key {page}",
        User::COLUMNS
    );
    session.all(&sql, params![with_default, listing.pattern()?]).await
}

pub async fn create(session: &mut Session, name: &str, profile: Profile) -> Result<User> {
    let name = free_name(session, name, None).await?;
    let insert = "INSERT INTO users (name, name_key, active, admin, created_at) VALUES ($1, $2, 1, 0, $3) RETURNING id";
    let id = session.change_returning(insert, params![name, fold(&name), Time::now()]).await?;
    keys::set_main(session, id, &Secret::generate()).await?;
    apply(session, id, profile).await
}

pub async fn update(session: &mut Session, user: &User, mut profile: Profile) -> Result<User> {
    user.require_real()?;
    // An import may have brought a name or an address that could not be set here.
    profile.name.take_if(|name| name.trim() == user.name.trim());
    if let Some(same) =
        profile.email.as_deref().filter(|address| user.email.as_deref().map(str::trim) == Some(address.trim()))
        && (names::email("email", same).is_err() || emails::is_anothers(session, user.id, same).await?)
    {
        profile.email = None;
    }
    if profile.active == Some(false) || profile.admin == Some(false) {
        require_other_admin(session, user).await?;
    }
    if profile.password.is_some() || profile.active == Some(false) {
        sign_ins::end_all(session, user.id).await?;
    }
    apply(session, user.id, profile).await
}

async fn apply(session: &mut Session, id: UserId, profile: Profile) -> Result<User> {
    let name = match &profile.name {
        Some(name) => Some(free_name(session, name, Some(id)).await?),
        None => None,
    };
    let email = match &profile.email {
        Some(address) => Some(emails::claim_as_main(session, id, address).await?),
        None => None,
    };
    let update = "UPDATE users SET name = COALESCE($2, name), name_key = COALESCE($3, name_key), \
        email = COALESCE($4, email), email_key = COALESCE($5, email_key), password_hash = COALESCE($6, password_hash), \
        firstname = COALESCE($7, firstname), lastname = COALESCE($8, lastname), active = COALESCE($9, active), \
        admin = COALESCE($10, admin), extern_type = COALESCE($11, extern_type), \
        extern_name = COALESCE($12, extern_name) WHERE id = $1";
    let values = params![
        id,
        name,
        name.as_deref().map(fold),
        email,
        email.as_deref().map(fold),
        profile.password,
        free_text("firstname", profile.firstname)?,
        free_text("lastname", profile.lastname)?,
        profile.active,
        profile.admin,
        free_text("extern_type", profile.extern_type)?,
        free_text("extern_name", profile.extern_name)?,
    ];
    session.change(update, values).await?;
    by_id(session, id).await
}

pub async fn delete(session: &mut Session, user: &User) -> Result<()> {
    user.require_real()?;
    require_other_admin(session, user).await?;
    for (table, what) in
        [("repos", "repositories"), ("repo_groups", "repository groups"), ("user_groups", "user groups")]
    {
        let owned =
            format!("SELECT name FROM {table} WHERE owner_id = $1 AND name_key IS NOT NULL ORDER BY id LIMIT 5");
        let owned: Vec<String> = session.all(&owned, params![user.id]).await?;
        if !owned.is_empty() {
            let owned = owned.join(", ");
            return Err(Error::Conflict(format!(
                "the user still owns {what} ({owned}); give them another owner first"
            )));
        }
    }
    // What lies in the trash stays restorable.
    let inherit = "UPDATE repos SET owner_id = (SELECT MIN(id) FROM users WHERE admin = 1 AND active = 1 AND id <> $1) \
        WHERE owner_id = $1";
    session.change(inherit, params![user.id]).await?;
    session.change("DELETE FROM users WHERE id = $1", params![user.id]).await.map(drop)
}

async fn free_name(session: &mut Session, typed: &str, own: Option<UserId>) -> Result<String> {
    let name = names::user_name("username", typed)?;
    match named(session, &name).await? {
        Some(other) if Some(other.id) != own => Err(Error::exists("user", name)),
        _ => Ok(name),
    }
}

async fn require_other_admin(session: &mut Session, user: &User) -> Result<()> {
    let others = "SELECT 1 FROM users WHERE admin = 1 AND active = 1 AND id <> $1";
    if user.admin && user.active && !session.exists(others, params![user.id]).await? {
        return Err(Error::Conflict(format!("`{}` is the last active administrator", user.name)));
    }
    Ok(())
}
