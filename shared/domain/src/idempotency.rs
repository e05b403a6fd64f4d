//! The first reply to each call that carried an `idempotency_key`.

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, UserId};
use repoyard_base::secrets::Secret;
use repoyard_base::{Error, Result};

use crate::{Actor, Session};

const MAX_KEY_BYTES: usize = 255;

pub struct CallKey {
    user: UserId,
    key: String,
    /// Keyed, since arguments may hold passwords.
    fingerprint: String,
    /// For a caller whose API key expires, the fingerprint of replies that show a key. They get back only their own.
    own_fingerprint: Option<String>,
}

impl CallKey {
    /// `request` spells the method and its arguments in a canonical way.
    pub fn new(session: &Session, actor: &Actor, key: &str, request: &str) -> Result<Self> {
        if key.trim().is_empty() || key.len() > MAX_KEY_BYTES {
            return Err(Error::invalid("idempotency_key", format!("it must have 1 to {MAX_KEY_BYTES} bytes")));
        }
        let vault = &session.yard.vault;
        Ok(Self {
            user: actor.id,
            key: key.trim().to_owned(),
            fingerprint: vault.digest("call", request),
            own_fingerprint: actor.expiring_key().map(|(id, _)| vault.digest(&format!("call by key {id}"), request)),
        })
    }

    fn fingerprint_for(&self, reply: &str) -> &str {
        self.own_fingerprint.as_ref().filter(|_| reply.contains(r#""api_key":"#)).unwrap_or(&self.fingerprint)
    }

    /// The first reply and its job, if this call was made before.
    pub async fn recall(&self, session: &mut Session) -> Result<Option<(Secret, Option<JobId>)>> {
        let sql = "SELECT fingerprint, sealed_reply, job_id FROM idempotent_calls WHERE user_id = $1 AND call_key = $2";
        let found = session.optional::<(String, String, _)>(sql, params![self.user, self.key]).await?;
        let Some((fingerprint, sealed_reply, job)) = found else { return Ok(None) };
        let reply = session.yard.vault.unseal(&sealed_reply)?;
        if fingerprint != self.fingerprint_for(reply.expose()) {
            let cause = "it was already used for a call with other arguments, or by another API key";
            return Err(Error::invalid("idempotency_key", cause));
        }
        Ok(Some((reply, job)))
    }

    /// Stores the reply in the call's transaction. Of two racing calls, the second fails here.
    pub async fn remember(&self, session: &mut Session, reply: &str, job: Option<JobId>) -> Result<()> {
        // Selecting from users lets a caller delete their own account.
        let insert = "INSERT INTO idempotent_calls (user_id, call_key, fingerprint, sealed_reply, job_id, created_at) \
            SELECT id, $2, $3, $4, $5, $6 FROM users WHERE id = $1";
        let values = params![
            self.user,
            self.key,
            self.fingerprint_for(reply),
            session.yard.vault.seal(reply)?,
            job,
            Time::now()
        ];
        session.begin_any().await?;
        session.record(insert, values).await.map(drop)
    }
}

pub(crate) async fn prune(session: &mut Session, before: Time) -> Result<()> {
    session.record("DELETE FROM idempotent_calls WHERE created_at < $1", params![before]).await.map(drop)
}
