//! Console sign-ins. They live in the database, so they hold on every API process.

use std::time::Duration;

use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::secrets::{Secret, Vault};

use crate::{Actor, Session};

pub const LIFETIME: Duration = Duration::from_secs(14 * 86_400);

pub(super) fn digest(vault: &Vault, token: &str) -> String {
    vault.digest("sign-in", token)
}

/// Starts a sign-in and returns its token. One made with an API key ends with that key.
pub async fn start(session: &mut Session, actor: &Actor) -> Result<Secret> {
    let token = Secret::generate();
    let now = Time::now();
    let ends = actor.expiring_key().map_or(now + LIFETIME, |(_, end)| end.min(now + LIFETIME));
    let key = actor.key.map(|key| key.id);
    let values = params![digest(&session.yard.vault, token.expose()), actor.id, key, ends];
    session.insert_many("sign_ins (digest, user_id, api_key_id, expires_at)", vec![values]).await?;
    session.change("UPDATE users SET last_login = $1 WHERE id = $2", params![now, actor.id]).await?;
    Ok(token)
}

pub async fn end(session: &mut Session, token: &str) -> Result<()> {
    let digest = digest(&session.yard.vault, token);
    session.change("DELETE FROM sign_ins WHERE digest = $1", params![digest]).await.map(drop)
}

pub(super) async fn end_all(session: &mut Session, user: UserId) -> Result<()> {
    session.change("DELETE FROM sign_ins WHERE user_id = $1", params![user]).await.map(drop)
}

pub(crate) async fn prune(session: &mut Session) -> Result<()> {
    session.record("DELETE FROM sign_ins WHERE expires_at < $1", params![Time::now()]).await.map(drop)
}
