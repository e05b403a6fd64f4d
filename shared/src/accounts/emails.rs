//! E-mail addresses. Each belongs to one user, as the main one or an extra one.

use super::{User, UserId};
use crate::names::{self, fold};
use crate::{Error, Result, Session};

async fn holder(session: &mut Session, address: &str) -> Result<Option<UserId>> {
    let sql = "SELECT id FROM users WHERE email_key = $1 UNION SELECT user_id FROM extra_emails WHERE address_key = $1";
    session.optional(sql, params![fold(address)]).await
}

/// Checks an address that is to become a user's main one. It may be one of their extra ones.
pub(super) async fn claim_as_main(session: &mut Session, user: UserId, typed: &str) -> Result<String> {
    let address = names::email("email", typed)?;
    if holder(session, &address).await?.is_some_and(|holder| holder != user) {
        return Err(Error::exists("email", address));
    }
    session.change("DELETE FROM extra_emails WHERE address_key = $1", params![fold(&address)]).await?;
    Ok(address)
}

pub async fn add(session: &mut Session, user: &User, typed: &str) -> Result<String> {
    user.require_real()?;
    let address = names::email("email", typed)?;
    if holder(session, &address).await?.is_some() {
        return Err(Error::exists("email", address));
    }
    let insert = "INSERT INTO extra_emails (address_key, address, user_id) VALUES ($1, $2, $3)";
    session.change(insert, params![fold(&address), address, user.id]).await?;
    Ok(address)
}

pub async fn remove(session: &mut Session, user: &User, address: &str) -> Result<()> {
    let delete = "DELETE FROM extra_emails WHERE address_key = $1 AND user_id = $2";
    match session.change(delete, params![fold(address.trim()), user.id]).await? {
        0 => Err(Error::not_found("additional email", address.trim())),
        _ => Ok(()),
    }
}
