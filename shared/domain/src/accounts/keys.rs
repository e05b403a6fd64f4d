//! API keys. Each is stored encrypted, and found by a keyed digest.

use repoyard_base::clock::Time;
use repoyard_base::ids::{KeyId, UserId};
use repoyard_base::names::free_text;
use repoyard_base::secrets::{Secret, Vault};
use repoyard_base::{Error, Result};
use repoyard_store::db::Param;

use super::User;
use super::expiry::Expiry;
use crate::{Actor, Session};

const MAX_KEYS_PER_USER: usize = 100;
pub(crate) const INSERT_TARGET: &str = "api_keys (user_id, digest, sealed, main, description, expires_at, created_at)";

record! {
    pub struct ApiKey {
        pub id: KeyId = "id",
        pub main: bool = "main",
        pub description: String = "description",
        pub expires_at: Option<Time> = "expires_at",
        pub created_at: Time = "created_at",
        sealed: String = "sealed",
    }
}

impl ApiKey {
    pub fn secret(&self, vault: &Vault) -> Result<Secret> {
        vault.unseal(&self.sealed)
    }

    pub fn is_expired(&self) -> bool {
        self.expires_at.is_some_and(|end| end <= Time::now())
    }
}

pub(crate) fn digest(vault: &Vault, key: &str) -> String {
    vault.digest("api key", key.trim())
}

/// The values for [`INSERT_TARGET`]. A key without a description is the main one.
pub(crate) fn row(
    vault: &Vault,
    user: UserId,
    key: &Secret,
    description: Option<&str>,
    expires_at: Option<Time>,
) -> Result<Vec<Param>> {
    let digest = digest(vault, key.expose());
    let sealed = vault.seal(key.expose())?;
    Ok(params![user, digest, sealed, description.is_none(), description.unwrap_or_default(), expires_at, Time::now()])
}

/// The keys of `user` that the actor may see: the main key first, then the others from old to new.
pub async fn list(session: &mut Session, actor: &Actor, user: UserId) -> Result<Vec<ApiKey>> {
    let mut keys = all(session, user).await?;
    keys.retain(|key| actor.expiring_key().is_none_or(|(own, _)| key.id == own));
    Ok(keys)
}

async fn all(session: &mut Session, user: UserId) -> Result<Vec<ApiKey>> {
    let sql = format!("SELECT {} FROM api_keys WHERE user_id = $1 ORDER BY main DESC, id", ApiKey::COLUMNS);
    session.all(&sql, params![user]).await
}

/// Without an `expiry`, the key lasts as long as the one that the actor came by.
pub async fn create(
    session: &mut Session,
    actor: &Actor,
    user: &User,
    description: Option<String>,
    expiry: Option<Expiry>,
) -> Result<ApiKey> {
    user.require_real()?;
    let expires_at = match (expiry, actor.expiring_key()) {
        (None, own) => own.map(|(_, end)| end),
        (Some(Expiry::Never), None) => None,
        (Some(Expiry::At(end)), own) if own.is_none_or(|(_, limit)| end <= limit) => Some(end),
        (Some(_), _) => {
            return Err(Error::Forbidden("an API key that expires cannot make one that lasts longer".to_owned()));
        }
    };
    if all(session, user.id).await?.len() >= MAX_KEYS_PER_USER {
        return Err(Error::Limit(format!("a user can have at most {MAX_KEYS_PER_USER} API keys")));
    }
    let description = free_text("description", description)?.unwrap_or_default();
    let row = row(&session.yard.vault, user.id, &Secret::generate(), Some(&description), expires_at)?;
    let insert =
        format!("INSERT INTO {INSERT_TARGET} VALUES ($1, $2, $3, $4, $5, $6, $7) RETURNING {}", ApiKey::COLUMNS);
    session.change_returning(&insert, row).await
}

pub async fn revoke(session: &mut Session, user: &User, id: KeyId) -> Result<()> {
    match all(session, user.id).await?.iter().find(|key| key.id == id) {
        None => Err(Error::not_found("API key", id)),
        Some(key) if key.main => Err(Error::Conflict("the main API key cannot be revoked, only reset".to_owned())),
        Some(_) => session.change("DELETE FROM api_keys WHERE id = $1", params![id]).await.map(drop),
    }
}

/// Replaces the main key, and returns the new one.
pub async fn reset_main(session: &mut Session, actor: &Actor, user: &User) -> Result<Secret> {
    actor.require_lasting_credential("reset a main key")?;
    user.require_real()?;
    let key = Secret::generate();
    set_main(session, user.id, &key).await.map(|()| key)
}

pub(super) async fn set_main(session: &mut Session, user: UserId, key: &Secret) -> Result<()> {
    session.change("DELETE FROM api_keys WHERE user_id = $1 AND main = 1", params![user]).await?;
    let row = row(&session.yard.vault, user, key, None, None)?;
    session.insert_many(INSERT_TARGET, vec![row]).await
}
