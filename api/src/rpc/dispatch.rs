//! Takes an authenticated call through its rule, its handler, its commit and any wait for its job.

use std::time::Duration;

use bytes::Bytes;
use repoyard_base::Error;
use repoyard_base::ids::JobId;
use repoyard_base::text::{closest, shorten};
use repoyard_domain::audit::{self, Event};
use repoyard_domain::idempotency::CallKey;
use repoyard_domain::jobs::{Job, State};
use repoyard_domain::{Actor, Version};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::arguments::{self, Repeatable, Wait, Waitable};
use super::call::Call;
use super::effect::{Cached, Change, Subject};
use super::failure::{Failure, Outcome};
use super::method::{Body, Erased, Method};
use super::waiting::wait_for;
use super::{methods, replies};
use crate::http::Client;
use crate::state::{App, Spool, SpoolWriter};

/// A page of at most so many rows waits in no lane.
const SHORT_PAGE: u64 = 1000;

pub struct Answer {
    /// JSON.
    pub result: Spool,
    pub job: Option<JobId>,
}

/// `version` is the database's as of the caller's authentication; with it, reads may be answered from the cache.
pub async fn dispatch(
    app: &App,
    client: &Client,
    actor: Actor,
    version: Option<Version>,
    name: &str,
    given: Map<String, Value>,
) -> Outcome<Answer> {
    match attempt(app, client, actor.clone(), version.clone(), name, given.clone()).await {
        Err(failure) if failure.is_repeatable => attempt(app, client, actor, version, name, given).await,
        answer => answer,
    }
}

async fn attempt(
    app: &App,
    client: &Client,
    actor: Actor,
    version: Option<Version>,
    name: &str,
    given: Map<String, Value>,
) -> Outcome<Answer> {
    let (method, spelling) = methods::find(name).ok_or_else(|| no_such_method(name))?;
    if !method.rule.admits(&actor, app.dialect) {
        return Err(Failure::denied().because(format!("`{name}` is for administrators")));
    }
    let mut call = Call::new(app, client, actor, method.rule, spelling);
    let is_old_spelling = call.says_users_group;
    let mut arguments = method.parameters.normalize(given, app.dialect, |name| {
        if is_old_spelling && name == "usergroupid" { "usersgroupid" } else { name }
    })?;
    let only = |result| Answer { result, job: None };
    let handler = match &method.body {
        Body::Read(handler) => return handler(&mut call, arguments).await.map(Spool::from).map(only),
        Body::CachedRead(handler) => return cached_read(call, method, handler, arguments, version).await.map(only),
        Body::Change(handler) => handler,
    };

    let Waitable { wait } = Waitable::deserialize(&arguments).map_err(Error::from)?;
    arguments.shift_remove("wait");
    let actor = call.actor.clone();
    let answer = app.to_the_end(change(call, method, handler, arguments)).await??;
    let wait = wait.unwrap_or(Wait(app.dialect.waits_by_default.then_some(Duration::MAX)));
    match answer.job.zip(wait.0) {
        Some((job, _)) => {
            let finished = async { finish(app, &actor, wait_for(app, &actor, job, wait).await?, answer).await };
            // The change has been made by now.
            finished.await.map_err(Failure::final_one)
        }
        None => Ok(answer),
    }
}

async fn cached_read(
    mut call: Call,
    method: &Method,
    handler: &Erased<Cached<SpoolWriter>>,
    arguments: Map<String, Value>,
    version: Option<Version>,
) -> Outcome<Spool> {
    let spelled = format!("{}{}", method.name, Value::Object(arguments.clone()));
    let recall = |call: &Call| call.app.results.get(version.as_ref()?, &call.actor, &spelled);
    if let Some(result) = recall(&call) {
        return Ok(result);
    }
    let is_short = arguments.get("limit").and_then(Value::as_u64).is_some_and(|limit| limit <= SHORT_PAGE);
    let mut _turn = None;
    if let Some(lane) = method.lane.filter(|_| !is_short) {
        _turn = Some(call.app.turn_in(lane).await?);
        // While it waited, its caller may have lost their access, or made the same call on another connection.
        call.session.confirm(&call.actor).await?;
        if let Some(result) = recall(&call) {
            return Ok(result);
        }
    }
    let Cached { result, shows } = handler(&mut call, arguments).await?;
    let result = result.finish().await?;
    if let Some((version, shows)) = version.zip(shows) {
        call.app.results.keep(&version, &call.actor, spelled, result.clone(), shows);
    }
    Ok(result)
}

fn no_such_method(name: &str) -> Failure {
    let message = if name.starts_with('_') {
        "Method not allowed".to_owned()
    } else {
        format!("No such method: {}", shorten(name, 100))
    };
    let failure = Failure::new("unknown_method", message);
    match closest(name, methods::all().map(|method| method.name)) {
        Some(hint) => failure.because(format!("did you mean `{hint}`?")),
        None => failure,
    }
}

/// Runs a changing call once per idempotency key.
async fn change(
    mut call: Call,
    method: &Method,
    handler: &Erased<Change<Bytes>>,
    arguments: Map<String, Value>,
) -> Outcome<Answer> {
    let Repeatable { idempotency_key } = Repeatable::deserialize(&arguments).map_err(Error::from)?;
    let Some(key) = idempotency_key else { return commit(&mut call, method, handler, arguments, None).await };
    let key = CallKey::new(
        &call.session,
        &call.actor,
        &key,
        &format!("{}{}", method.name, Value::Object(arguments.clone())),
    )?;
    if let Some(first) = recall(&mut call, &key).await? {
        return Ok(first);
    }
    match commit(&mut call, method, handler, arguments, Some(&key)).await {
        // This is also how the second of two racing repeats finds out.
        Err(failure) => recall(&mut call, &key).await?.ok_or(failure),
        answer => answer,
    }
}

async fn recall(call: &mut Call, key: &CallKey) -> Outcome<Option<Answer>> {
    Ok(key
        .recall(&mut call.session)
        .await?
        .map(|(reply, job)| Answer { result: Bytes::copy_from_slice(reply.expose().as_bytes()).into(), job }))
}

/// The change, its audit entry and its remembered reply take effect together.
async fn commit(
    call: &mut Call,
    method: &Method,
    handler: &Erased<Change<Bytes>>,
    arguments: Map<String, Value>,
    key: Option<&CallKey>,
) -> Outcome<Answer> {
    let mut details = arguments::without_secrets(&arguments);
    let attempt = async {
        if !method.begins_its_own_transaction {
            call.session.begin().await?;
        }
        let Change { result, subject, job } = handler(call, arguments).await?;
        if !matches!(subject, Subject::Nothing) {
            details.extend(job.map(|job| ("job_id".to_owned(), job.to_string().into())));
            let repo = if let Subject::Repo(id, name) = &subject { Some((*id, name.as_str())) } else { None };
            let event = Event { action: method.name, repo, details: details.into() };
            audit::record(&mut call.session, &call.actor, event).await?;
        }
        if let Some(key) = key {
            key.remember(&mut call.session, &String::from_utf8_lossy(&result), job).await?;
        }
        call.session.commit().await?;
        Ok(Answer { result: result.into(), job })
    };
    let answer = attempt.await;
    call.session.roll_back().await;
    answer
}

async fn finish(app: &App, actor: &Actor, job: Job, queued: Answer) -> Outcome<Answer> {
    match job.state {
        // The call was accepted, and that is all that a caller who has lost their access since may hear.
        _ if app.yard.session().confirm(actor).await.is_err() => Ok(queued),
        State::Queued | State::Running => Ok(queued),
        State::Failed | State::Cancelled => Err(replies::job::failure(&job)?),
        State::Succeeded => {
            let viewer = replies::Viewer { actor, dialect: app.dialect, vault: &app.yard.vault };
            let result =
                replies::job::results(&mut app.yard.session(), &viewer, std::slice::from_ref(&job)).await?.pop();
            let result = Bytes::from(serde_json::to_vec(&result).map_err(Error::from)?);
            Ok(Answer { result: result.into(), ..queued })
        }
    }
}
