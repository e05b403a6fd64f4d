use std::time::Duration;

use repoyard_domain::mirror::{self, kept};
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::update;
use repoyard_domain::{jobs, repos::adoption::Rescan};

use super::prelude::*;
use crate::rpc::replies::job::{Queued, RepoMessage, Rescanned, failed};

/// How long restoring a tip waits for a push or a pull to be stored.
const PATIENCE: Duration = Duration::from_secs(10);

pub fn methods() -> Vec<Method> {
    vec![
        Method::new("pull", PreparedChange, Rule::Admin, pull).queues::<RepoMessage>(),
        Method::new("rescan_repos", Change, Rule::Admin, rescan_repos).queues::<Rescanned>(),
        Method::new("get_kept_tips", Read, Rule::Repo(Level::Admin, Manual), get_kept_tips),
        Method::new("restore_kept_tip", PreparedChange, Rule::Repo(Level::Admin, Manual), restore_kept_tip),
    ]
}

/// Queues a pull from the repository's `clone_uri`, or for a fork without one from its parent. If a pull is waiting already, the call joins it.
#[derive(Deserialize, JsonSchema)]
struct Pull {
    repoid: Id,
    /// An address to pull from this once. It can add and advance refs, but not replace or delete any.
    clone_uri: Option<String>,
}

async fn pull(call: &mut Call, args: Pull) -> Outcome<Queued> {
    let repo = call.repo(&args.repoid).await?;
    let request = async {
        let once = update::vet_upstream(
            &call.app.yard,
            &call.actor,
            &args.clone_uri.unwrap_or_default(),
            repo.vcs,
            Some(&repo),
        )
        .await?;
        mirror::request_pull(&mut call.session, &call.actor, &repo, once).await
    };
    let job = request.await.or_say(|| failed::pull(&repo.name))?;
    Ok(Queued { done: Done::new(format!("Queued pull of `{}`", repo.name)), job_id: Some(call.queued(job)) })
}

/// Queues a comparison of the repository root with the database. New repositories are registered, with the caller as their owner.
#[derive(Deserialize, JsonSchema)]
struct RescanRepos {
    /// Also removes repositories whose folders are gone. `restore_repo` brings one back once its folder is.
    #[serde(default)]
    remove_obsolete: bool,
    /// Only reports what would be done.
    #[serde(default)]
    dry_run: bool,
}

async fn rescan_repos(call: &mut Call, RescanRepos { remove_obsolete, dry_run }: RescanRepos) -> Outcome<Queued> {
    call.app.yard.storage.check().await.say(failed::rescan)?;
    let job = jobs::submit(&mut call.session, &call.actor, Rescan { remove_obsolete, dry_run }, None).await?;
    Ok(Queued { done: Done::new("Queued rescan of the repository root".to_owned()), job_id: Some(call.queued(job)) })
}

/// Lists the tips that the upstream replaced or deleted, latest first.
#[derive(Deserialize, JsonSchema)]
struct GetKeptTips {
    repoid: Id,
}

#[derive(Serialize, JsonSchema)]
struct KeptTip {
    /// The Git ref or Mercurial bookmark that pointed at it.
    r#ref: String,
    raw_id: String,
    /// Null if the ref was deleted.
    replaced_by: Option<String>,
    kept_on: Date,
    expires_on: Date,
}

async fn get_kept_tips(call: &mut Call, args: GetKeptTips) -> Outcome<Vec<KeptTip>> {
    let repo = call.repo(&args.repoid).await?;
    let retention = call.app.yard.settings.kept_tip_retention;
    let show = |tip: kept::KeptTip| KeptTip {
        r#ref: tip.name,
        raw_id: tip.id,
        replaced_by: tip.replaced_by,
        kept_on: Date(tip.kept_at),
        expires_on: Date(tip.kept_at + retention),
    };
    Ok(kept::list(&call.app.yard, &repo).await?.into_iter().map(show).collect())
}

/// Puts a kept tip under a new branch, tag or bookmark, which later pulls leave alone.
#[derive(Deserialize, JsonSchema)]
struct RestoreKeptTip {
    repoid: Id,
    /// The tip's hash, or at least its first 7 digits.
    raw_id: String,
    /// A name that is not in use. The default is `restored/OLDNAME-HASH`.
    name: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct RestoredTip {
    #[serde(flatten)]
    done: Done,
    name: String,
    raw_id: String,
}

async fn restore_kept_tip(call: &mut Call, args: RestoreKeptTip) -> Outcome<RestoredTip> {
    let repo = call.repo(&args.repoid).await?;
    let yard = call.app.yard.clone();
    let writer = Writer::open(&yard, &call.actor, repo.id, PATIENCE).await?;
    writer.repo.require(Level::Admin)?;
    writer.repo.require_unlocked_for(call.actor.id)?;
    let (tip, name) = kept::restore(&yard, &writer, &args.raw_id, args.name.as_deref()).await?;
    writer.conclude(&mut call.session).await?;
    Ok(RestoredTip {
        done: Done::new(format!("Restored {} as `{name}` in `{}`", tip.id, repo.name)),
        name,
        raw_id: tip.id,
    })
}
