//! Users' public SSH keys. A key belongs to one user, since it alone says who connects.

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::names::free_text;
use repoyard_base::{Error, Result};

use super::User;
use super::public_key::{PublicKey, refuse_private};
use crate::{Actor, Session};

const MOST_PER_USER: usize = 100;

record! {
    pub struct SshKey {
        pub id: i64 = "id",
        pub fingerprint: String = "fingerprint",
        pub public_key: String = "public_key",
        pub description: String = "description",
        pub created_at: Time = "created_at",
    }
}

pub async fn list(session: &mut Session, user: UserId) -> Result<Vec<SshKey>> {
    session
        .all(&format!("SELECT {} FROM ssh_keys WHERE user_id = $1 ORDER BY id", SshKey::COLUMNS), params![user])
        .await
}

pub async fn add(
    session: &mut Session,
    actor: &Actor,
    user: &User,
    pasted: &str,
    description: Option<String>,
) -> Result<SshKey> {
    user.require_real()?;
    actor.require_lasting_credential("add an SSH key")?;
    refuse_private("description", description.as_deref().unwrap_or_default())?;
    let key = PublicKey::parse(pasted)?;
    let description = description.filter(|text| !text.trim().is_empty()).unwrap_or(key.comment);
    if session.exists("SELECT 1 FROM ssh_keys WHERE fingerprint = $1", params![key.fingerprint]).await? {
        return Err(Error::exists("SSH key", key.fingerprint));
    }
    if list(session, user.id).await?.len() >= MOST_PER_USER {
        return Err(Error::Limit(format!("a user can have {MOST_PER_USER} SSH keys")));
    }
    let insert = format!(
        "INSERT INTO ssh_keys (user_id, fingerprint, public_key, description, created_at) \
         VALUES ($1, $2, $3, $4, $5) RETURNING {}",
        SshKey::COLUMNS
    );
    let values = params![user.id, key.fingerprint, key.text, free_text("description", Some(description))?, Time::now()];
    session.change_returning(&insert, values).await
}

pub async fn remove(session: &mut Session, user: &User, id: i64) -> Result<()> {
    match session.change("DELETE FROM ssh_keys WHERE id = $1 AND user_id = $2", params![id, user.id]).await? {
        0 => Err(Error::not_found("SSH key", id)),
        _ => Ok(()),
    }
}

/// The id of a key, if it is an active user's.
pub async fn find(session: &mut Session, key: &PublicKey) -> Result<Option<i64>> {
    let sql = "SELECT k.id FROM ssh_keys k JOIN users u ON u.id = k.user_id WHERE k.fingerprint = $1 AND u.active = 1";
    session.optional(sql, params![key.fingerprint]).await
}
