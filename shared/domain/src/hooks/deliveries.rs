//! The deliveries of webhooks. They are no jobs: one worker at a time sends those of one hook, oldest first.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};
use repoyard_store::db::{Engine, Json};

use super::webhooks::Webhook;
use crate::events::{Event, Kind, PERSISTENCE};
use crate::{Actor, Session, Yard};

const LONGEST_BACK_OFF: Duration = Duration::from_secs(3600);
/// The receiver's word for "never again".
const GONE: u16 = 410;

record! {
    pub struct Delivery {
        pub id: i64 = "d.id",
        pub webhook_id: i64 = "d.webhook_id",
        pub repo_id: RepoId = "d.repo_id",
        pub kind: Kind = "d.event",
        pub facts: Json<Event> = "d.facts",
        /// `None` until the first attempt.
        pub body: Option<String> = "d.body",
        pub due_at: Option<Time> = "d.due_at",
        give_up_at: Time = "d.give_up_at",
        pub attempts: i64 = "d.attempts",
        pub attempted_at: Option<Time> = "d.attempted_at",
        /// Of the last attempt: the HTTP status if there was one, and the start of the answer or else the error.
        pub status: Option<i64> = "d.status",
        pub reply: Option<String> = "d.reply",
        pub created_at: Time = "d.created_at",
    }
}

/// How an attempt went.
pub struct Attempt {
    pub status: Option<u16>,
    pub reply: String,
    pub retry_after: Option<Duration>,
}

impl Delivery {
    /// `pending`, `delivered` or `failed`.
    pub fn state(&self) -> &'static str {
        match (self.due_at, self.status) {
            (Some(_), _) => "pending",
            (None, Some(200..300)) => "delivered",
            (None, _) => "failed",
        }
    }

    /// The same for every attempt, and unlike any other site's.
    pub fn message_id(&self, yard: &Yard) -> String {
        let digest = yard.vault.digest("delivery", &format!("{} {}", self.id, self.created_at.0));
        format!("msg_{}", digest.get(..28).unwrap_or_default())
    }

    /// Fixes the body, unless another worker has. Returns the one that counts.
    pub async fn keep_body(&self, session: &mut Session, body: &str) -> Result<String> {
        let update = "UPDATE deliveries SET body = COALESCE(body, $2) WHERE id = $1 RETURNING body";
        session
            .record_returning(update, params![self.id, body])
            .await?
            .pop()
            .ok_or_else(|| Error::not_found("delivery", self.id))
    }

    /// For one that the hook's owner may not know of.
    pub async fn discard(&self, session: &mut Session) -> Result<()> {
        session.record("DELETE FROM deliveries WHERE id = $1", params![self.id]).await.map(drop)
    }

    pub async fn note(&self, session: &mut Session, attempt: Attempt) -> Result<()> {
        let back_off = session.yard.settings.retry_delay.saturating_mul(1 << self.attempts.min(20));
        let next = session.yard.db.now() + back_off.max(attempt.retry_after.unwrap_or_default()).min(LONGEST_BACK_OFF);
        let is_over = matches!(attempt.status, Some(200..300 | GONE)) || next > self.give_up_at;
        let update = "UPDATE deliveries SET due_at = $2, attempts = $3, attempted_at = $4, status = $5, reply = $6 WHERE id = $1";
        let reply = shorten(&attempt.reply, 1000).replace('\0', "");
        let values = params![
            self.id,
            (!is_over).then_some(next),
            self.attempts + 1,
            Time::now(),
            attempt.status.map(i64::from),
            reply
        ];
        session.record(update, values).await?;
        if attempt.status == Some(GONE) {
            session.record("UPDATE webhooks SET active = 0 WHERE id = $1", params![self.webhook_id]).await?;
            let give_up = "UPDATE deliveries SET due_at = NULL WHERE webhook_id = $1 AND due_at IS NOT NULL";
            session.record(give_up, params![self.webhook_id]).await?;
        }
        Ok(())
    }
}

/// The sole right to send one hook's deliveries, for as long as it is renewed.
pub struct Turn {
    pub yard: Yard,
    hook: i64,
}

impl Turn {
    /// Takes up to `count` of the hooks that have something due.
    pub async fn claim(yard: &Yard, count: usize) -> Result<Vec<Self>> {
        let waiting = "SELECT id FROM webhooks WHERE sending_until < $1 AND id IN (SELECT webhook_id FROM deliveries WHERE due_at <= $1)";
        let mut session = yard.session();
        let now = yard.db.now();
        if !session.exists(waiting, params![now]).await? {
            return Ok(Vec::new());
        }
        // A stronger lock would hold up the changes that record deliveries.
        let skip_claimed = if yard.db.engine == Engine::Postgres { "FOR NO KEY UPDATE SKIP LOCKED" } else { "" };
        let claim = format!(
            "UPDATE webhooks SET sending_until = $2 WHERE id IN ({waiting} ORDER BY sending_until LIMIT {count} {skip_claimed}) AND {} RETURNING id",
            yard.db.schema_is_known()
        );
        let hooks = session.record_returning(&claim, params![now, now + yard.settings.lease]).await?;
        Ok(hooks.into_iter().map(|hook| Self { yard: yard.clone(), hook }).collect())
    }

    /// Extends it by `length` from now. Zero gives it up.
    pub async fn hold_for(&self, length: Duration) -> Result<()> {
        let update = "UPDATE webhooks SET sending_until = $2 WHERE id = $1";
        self.yard.session().record(update, params![self.hook, self.yard.db.now() + length]).await.map(drop)
    }

    pub async fn next(&self) -> Result<Option<(Webhook, Delivery)>> {
        let sql = format!(
            "SELECT {}, {} FROM deliveries d JOIN webhooks w ON w.id = d.webhook_id WHERE w.id = $1 AND d.due_at <= $2 \
             ORDER BY d.due_at, d.id LIMIT 1",
            Webhook::COLUMNS,
            Delivery::COLUMNS
        );
        self.yard.session().optional(&sql, params![self.hook, self.yard.db.now()]).await
    }
}

/// Newest first. Another admin of the hook's place sees only what concerns repositories that they may read, and no job.
pub async fn list(
    session: &mut Session,
    actor: &Actor,
    hook: &Webhook,
    before: Option<i64>,
    limit: u32,
) -> Result<Vec<Delivery>> {
    let readable = concat!(
        "EXISTS (SELECT 1 FROM repos r WHERE r.id = d.repo_id AND ",
        level_sql!("repo_grants", "r", "r.private = 0"),
        " >= "
    );
    let sql = format!(
        "SELECT {} FROM deliveries d WHERE d.webhook_id = $4 AND d.id < $5 AND ($2 = 1 OR ({readable} \
         CASE WHEN d.event = 'mirror' AND $1 <> $6 THEN 3 ELSE 1 END) AND (d.event <> 'job' OR $1 = $6))) ORDER BY d.id DESC LIMIT {limit}",
        Delivery::COLUMNS
    );
    session.all(&sql, actor.params(params![hook.id, before.unwrap_or(i64::MAX), hook.owner_id])).await
}

/// Tries it anew for a day, under the same id. This also wakes a hook whose receiver had said that it is gone.
pub async fn resend(session: &mut Session, actor: &Actor, hook: &Webhook, id: i64) -> Result<()> {
    let found = list(session, actor, hook, Some(id.saturating_add(1)), 1).await?.pop();
    found.filter(|delivery| delivery.id == id).ok_or_else(|| Error::not_found("delivery", id))?;
    let now = session.yard.db.now();
    session.record("UPDATE webhooks SET active = 1 WHERE id = $1", params![hook.id]).await?;
    let update = "UPDATE deliveries SET due_at = $2, give_up_at = $3, attempts = 0 WHERE id = $1";
    session.record(update, params![id, now, now + PERSISTENCE]).await.map(drop)
}

pub(crate) async fn count_pending(session: &mut Session) -> Result<i64> {
    session.one("SELECT COUNT(*) FROM deliveries WHERE due_at IS NOT NULL", vec![]).await
}

pub(crate) async fn prune(session: &mut Session, before: Time) -> Result<()> {
    let delete = "DELETE FROM deliveries WHERE id IN (SELECT id FROM deliveries WHERE give_up_at < $1 AND due_at IS NULL LIMIT 5000)";
    session.record(delete, params![before + PERSISTENCE]).await.map(drop)
}
