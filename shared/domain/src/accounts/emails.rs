//! E-mail addresses.
//!
//! Nobody checks an address that users add themselves, so it is only a claim, and yields to an admin's word.
//! An address that an admin gave, main or extra, is reserved for its user.

use repoyard_base::ids::UserId;
use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Result};

use super::User;
use crate::{Actor, Session};

/// So many claimants of one address can sign in with it. Each costs a password check.
const MOST_CLAIMANTS: usize = 10;

async fn holder(session: &mut Session, address: &str) -> Result<Option<UserId>> {
    let sql = "SELECT id FROM users WHERE email_key = $1 \
        UNION SELECT user_id FROM extra_emails WHERE address_key = $1 AND reserved = 1";
    session.optional(sql, params![fold(address)]).await
}

pub(super) async fn is_anothers(session: &mut Session, user: UserId, address: &str) -> Result<bool> {
    Ok(holder(session, address).await?.is_some_and(|holder| holder != user))
}

/// The users who have or claim an address.
pub(super) async fn users_of(session: &mut Session, address: &str) -> Result<Vec<User>> {
    let sql = format!(
        "SELECT {} FROM users u WHERE u.id IN (SELECT id FROM users WHERE email_key = $1 \
         UNION SELECT id FROM users WHERE claimed_email_key = $1 \
         UNION SELECT user_id FROM extra_emails WHERE address_key = $1) ORDER BY u.id LIMIT {MOST_CLAIMANTS}",
        User::COLUMNS
    );
    session.all(&sql, params![fold(address.trim())]).await
}

/// Checks an address that is to become a user's main one. It may be one of their extra ones.
pub(super) async fn claim_as_main(session: &mut Session, user: UserId, typed: &str) -> Result<String> {
    let address = names::email("email", typed)?;
    if is_anothers(session, user, &address).await? {
        return Err(Error::exists("email", address));
    }
    drop_claims(session, &address).await?;
    session.change("UPDATE users SET claimed_email_key = NULL WHERE id = $1", params![user]).await?;
    Ok(address)
}

/// Sets the main address that a user chose for themselves.
pub async fn choose_main(session: &mut Session, user: &User, typed: &str) -> Result<()> {
    if user.email.as_deref() == Some(typed.trim()) {
        return Ok(());
    }
    let address = names::email("email", typed)?;
    let (reserved, claimed) = match holder(session, &address).await? {
        Some(holder) if holder != user.id => return Err(Error::exists("email", address)),
        Some(_) => (Some(fold(&address)), None),
        None => (None, Some(fold(&address))),
    };
    let delete = "DELETE FROM extra_emails WHERE address_key = $1 AND user_id = $2";
    session.change(delete, params![fold(&address), user.id]).await?;
    let update = "UPDATE users SET email = $2, email_key = $3, claimed_email_key = $4 WHERE id = $1";
    session.change(update, params![user.id, address, reserved, claimed]).await.map(drop)
}

async fn drop_claims(session: &mut Session, address: &str) -> Result<()> {
    let update = "UPDATE users SET email = NULL, claimed_email_key = NULL WHERE claimed_email_key = $1";
    session.change(update, params![fold(address)]).await?;
    session.change("DELETE FROM extra_emails WHERE address_key = $1", params![fold(address)]).await.map(drop)
}

pub async fn add(session: &mut Session, actor: &Actor, user: &User, typed: &str) -> Result<String> {
    user.require_real()?;
    let address = names::email("email", typed)?;
    if holder(session, &address).await?.is_some() {
        return Err(Error::exists("email", address));
    }
    if actor.admin {
        drop_claims(session, &address).await?;
    }
    let insert = "INSERT INTO extra_emails (address_key, address, user_id, reserved) VALUES ($1, $2, $3, $4) \
        ON CONFLICT DO NOTHING";
    match session.change(insert, params![fold(&address), address, user.id, actor.admin]).await? {
        0 => Err(Error::exists("email", address)),
        _ => Ok(address),
    }
}

pub async fn remove(session: &mut Session, user: &User, address: &str) -> Result<()> {
    let delete = "DELETE FROM extra_emails WHERE address_key = $1 AND user_id = $2";
    match session.change(delete, params![fold(address.trim()), user.id]).await? {
        0 => Err(Error::not_found("additional email", address.trim())),
        _ => Ok(()),
    }
}
