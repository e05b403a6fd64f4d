//! A push, the same for both systems.
//!
//! It is received into staging first. So a client that disconnects has touched nothing, a slow one
//! holds no lock, and a push that has arrived is applied whole.

use std::collections::HashSet;
use std::time::Duration;

use axum::body::Body;
use futures::TryStreamExt;
use repoyard_base::clock::Time;
use repoyard_base::{Result, Vcs};
use repoyard_domain::access::Level;
use repoyard_domain::audit::{self, Event};
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::{chores, locks, rules};
use repoyard_domain::{Actor, Yard, mirror};
use repoyard_vcs::{Input, RefMap, WireRequest};
use serde_json::{Value, json};

use crate::http::Visit;
use crate::http::body::{self, Spooled};

/// How long a push waits for another to be stored.
const PATIENCE: Duration = Duration::from_secs(300);
const REFS_AUDITED: usize = 100;

pub struct Pushed {
    pub output: Vec<u8>,
    pub released_lock: bool,
}

struct Stored {
    refs: Value,
    drops_commits: bool,
}

pub async fn run(visit: &Visit, request: WireRequest, content: Body) -> Result<Pushed> {
    let slot = visit.app.transfer_slot().await?;
    let Spooled { file, length, staging } = body::spool(&visit.app, &visit.request.headers, content).await?;
    // Pushes that queue for one repository must not take every place from the others.
    drop(slot);
    let request = WireRequest { body: Input::File(file), body_length: length, ..request };
    let app = visit.app.clone();
    let actor = visit.actor.clone();
    let repo = visit.repo.id;
    let via = super::via(visit).to_owned();
    let store = async move {
        let _held = staging;
        let mut writer = Writer::open(&app.yard, &actor, repo, PATIENCE).await?;
        writer.pusher = Some(actor.name.clone());
        writer.via = via;
        let _slot = app.storing_slot().await?;
        apply(&app.yard, &actor, writer, request).await
    };
    visit.app.to_the_end(store).await?
}

async fn apply(yard: &Yard, actor: &Actor, writer: Writer, request: WireRequest) -> Result<Pushed> {
    let Writer { repo, backend, .. } = &writer;
    // The upload may have taken long enough for either to change.
    repo.require(Level::Write)?;
    repo.require_unlocked_for(actor.id)?;

    writer.announce(yard).await?;
    if let Some(reason) = objection(yard, &writer, &request).await? {
        return refuse(yard, actor, &writer, &request, &reason).await;
    }
    let before = backend.movable_refs().await?;
    let stamp = backend.stamp().await?;
    let started = Time::now();
    let output = async { backend.serve(request).await?.map_ok(Vec::from).try_concat().await }.await;
    backend.after_push(&before, started).await?;
    let after = backend.movable_refs().await?;
    if repo.can_pull() {
        mirror::note_push(&**backend, &before, &after).await?;
    }
    let has_changed = backend.stamp().await? != stamp;

    let stored = match has_changed {
        true => Some(Stored {
            refs: changed_refs(&before, &after),
            drops_commits: drops_commits(&writer, &before, &after).await?,
        }),
        false => None,
    };
    // The push is stored by now, so a lost connection is worth a second try.
    let released_lock = match record(yard, actor, &writer, &stored).await {
        Err(error) if error.is_repeatable() => record(yard, actor, &writer, &stored).await,
        recorded => recorded,
    }?;
    Ok(Pushed { output: output?, released_lock })
}

/// What the branch rules have against the push.
async fn objection(yard: &Yard, writer: &Writer, request: &WireRequest) -> Result<Option<String>> {
    let rules = rules::list(&mut yard.session(), writer.repo.id).await?;
    if rules.is_empty() {
        return Ok(None);
    }
    Ok(rules::objection(&rules, writer.repo.level, &writer.backend.rehearse(request).await?))
}

async fn refuse(yard: &Yard, actor: &Actor, writer: &Writer, request: &WireRequest, reason: &str) -> Result<Pushed> {
    let mut session = yard.session();
    writer.conclude(&mut session).await?;
    let event = Event { action: "push_refused", repo: Some(writer.repo.label()), details: json!({"reason": reason}) };
    audit::record(&mut session, actor, event).await?;
    session.commit().await?;
    Ok(Pushed { output: writer.backend.refuse(request, reason).await?, released_lock: false })
}

/// `stored` is `None` if the push changed nothing. Returns whether it released the pusher's lock.
async fn record(yard: &Yard, actor: &Actor, writer: &Writer, stored: &Option<Stored>) -> Result<bool> {
    let mut session = yard.session();
    let mut released_lock = false;
    let tip = writer.conclude(&mut session).await?;
    if let Some(Stored { refs, drops_commits }) = stored {
        if *drops_commits {
            chores::note_dropped(&mut session, &writer.repo).await?;
        }
        released_lock = locks::release_after_push(&mut session, actor, &writer.repo).await?;
        let details = json!({"tip": tip, "refs": refs, "released_lock": released_lock});
        audit::record(&mut session, actor, Event { action: "push", repo: Some(writer.repo.label()), details }).await?;
    }
    session.commit().await.map(|()| released_lock)
}

fn changed_refs(before: &RefMap, after: &RefMap) -> Value {
    let changed = before.keys().chain(after.keys()).filter(|name| before.get(*name) != after.get(*name));
    Value::Object(
        changed
            .take(REFS_AUDITED)
            .map(|name| (name.clone(), json!({"old": before.get(name), "new": after.get(name)})))
            .collect(),
    )
}

/// Whether a Git push may have left commits that no ref leads to.
async fn drops_commits(writer: &Writer, before: &RefMap, after: &RefMap) -> Result<bool> {
    if writer.repo.vcs != Vcs::Git {
        return Ok(false);
    }
    let moved = before.iter().filter(|(name, old)| after.get(*name) != Some(old));
    let moved: Option<HashSet<_>> = moved.map(|(name, old)| Some((old.clone(), after.get(name)?.clone()))).collect();
    match moved {
        // If all these are as they were, it changed a ref of another kind.
        Some(moved) if before != after => Ok(writer.backend.advances(moved.iter().cloned().collect()).await? != moved),
        _ => Ok(true),
    }
}
