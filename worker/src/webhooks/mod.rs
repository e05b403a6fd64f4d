//! Sends the deliveries of webhooks, apart from the jobs and their slots. Each hook has a task of its own.

mod body;
mod chat;
mod push;
mod request;

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use repoyard_base::{Error, Result};
use repoyard_domain::hooks::deliveries::{Attempt, Delivery, Turn};
use repoyard_domain::hooks::webhooks::Webhook;
use repoyard_domain::jobs::Job;
use repoyard_domain::{Actor, Yard};
use serde_json::Value;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::body::Subject;

const POLL: Duration = Duration::from_millis(400);
const MOST_HOOKS_AT_ONCE: usize = 200;
/// After so many, a hook goes to the back of the line.
const DELIVERIES_PER_TURN: usize = 20;
const BODY_PATIENCE: Duration = Duration::from_secs(120);

/// Gives a job as `get_job` does. That is the API's to say, and so is handed in.
pub type ShowJob = Arc<dyn Fn(Yard, Actor, Job) -> BoxFuture<'static, Result<Value>> + Send + Sync>;

/// Never returns. A delivery that is cut off by the end of the process is sent again.
pub async fn run(yard: Yard, show_job: ShowJob, stop: CancellationToken) {
    let mut senders = JoinSet::new();
    while !stop.is_cancelled() {
        while senders.try_join_next().is_some() {}
        // An outage of the database is logged by the job loop.
        for turn in Turn::claim(&yard, MOST_HOOKS_AT_ONCE - senders.len()).await.unwrap_or_default() {
            senders.spawn(take(turn, show_job.clone()));
        }
        tokio::time::timeout(POLL, async {
            if senders.join_next().await.is_none() {
                std::future::pending().await
            }
        })
        .await
        .ok();
    }
    std::future::pending().await
}

async fn take(turn: Turn, show_job: ShowJob) {
    let lease = turn.yard.settings.lease;
    let renew = async {
        loop {
            tokio::time::sleep(lease / 3).await;
            turn.hold_for(lease).await.ok();
        }
    };
    let sent = tokio::select! {
        sent = send_due(&turn, &show_job) => sent,
        never = renew => never,
    };
    match sent {
        Ok(()) => drop(turn.hold_for(Duration::ZERO).await),
        Err(error) => tracing::warn!("cannot send a webhook's deliveries: {}", error.detailed()),
    }
}

async fn send_due(turn: &Turn, show_job: &ShowJob) -> Result<()> {
    for _ in 0..DELIVERIES_PER_TURN {
        let Some((hook, delivery)) = turn.next().await? else { break };
        let attempt = attempt(&turn.yard, &hook, &delivery, show_job).await;
        let mut session = turn.yard.session();
        match attempt {
            Ok(Some(attempt)) => delivery.note(&mut session, attempt).await?,
            Ok(None) => delivery.discard(&mut session).await?,
            Err(error) => {
                let reply = turn.yard.storage.hide_root(&error.to_string());
                delivery.note(&mut session, Attempt { status: None, reply, retry_after: None }).await?;
            }
        }
    }
    Ok(())
}

/// `None` if the hook's owner may not know of the event.
async fn attempt(yard: &Yard, hook: &Webhook, delivery: &Delivery, show_job: &ShowJob) -> Result<Option<Attempt>> {
    let Some(subject) = Subject::load(yard, hook, delivery).await? else { return Ok(None) };
    let body = match &delivery.body {
        Some(body) => body.clone(),
        None => {
            let body =
                tokio::time::timeout(BODY_PATIENCE, subject.body(hook.format, &delivery.facts.0, show_job)).await;
            let body = body.map_err(|_| Error::Busy("making the body took too long".to_owned()))??;
            delivery.keep_body(&mut yard.session(), &body).await?
        }
    };
    request::send(yard, hook, delivery, subject.repo.map(|repo| repo.vcs), body).await.map(Some)
}
