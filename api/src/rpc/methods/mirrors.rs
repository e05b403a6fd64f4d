//! Pulls, kept tips and the rescan.

use repoyard_domain::jobs;
use repoyard_domain::mirror::{self, kept};
use repoyard_domain::repos::adoption::Rescan;
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::{CALL_PATIENCE, update};

use super::prelude::*;
use crate::rpc::replies::job::{Queued, RepoMessage, Rescanned, failed};

pub fn methods() -> Vec<Method> {
    vec![
        Method::change("pull", pull).begins_its_own_transaction().queues::<RepoMessage>(),
        Method::change("rescan_repos", rescan_repos).queues::<Rescanned>(),
        Method::read("get_kept_tips", get_kept_tips)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::AllButRhodecode),
        Method::change("restore_kept_tip", restore_kept_tip)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::AllButRhodecode)
            .begins_its_own_transaction(),
    ]
}

/// Queues a pull from the repository's `clone_uri`, or for a fork without one from its parent. If a pull is waiting already, the call joins it.
#[derive(Deserialize, JsonSchema)]
struct Pull {
    repoid: Id,
    /// An address to pull from this once. It can add and advance refs, but not replace or delete any.
    clone_uri: Option<String>,
}

async fn pull(call: &mut Call, args: Pull) -> Outcome<Change<Queued>> {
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
    let queued = Queued::new(format!("Queued pull of `{}`", repo.name), job);
    Ok(Change::to_repo(repo.label(), queued).with_job(job))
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

async fn rescan_repos(
    call: &mut Call,
    RescanRepos { remove_obsolete, dry_run }: RescanRepos,
) -> Outcome<Change<Queued>> {
    call.app.yard.storage.check().await.say(failed::rescan)?;
    let job = jobs::submit(&mut call.session, &call.actor, Rescan { remove_obsolete, dry_run }, None).await?;
    Ok(Change::to_site(Queued::new("Queued rescan of the repository root".to_owned(), job)).with_job(job))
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

async fn restore_kept_tip(call: &mut Call, args: RestoreKeptTip) -> Outcome<Change<RestoredTip>> {
    let repo = call.repo(&args.repoid).await?;
    let yard = call.app.yard.clone();
    let writer = Writer::open(&yard, &call.actor, repo.id, CALL_PATIENCE).await?;
    writer.repo.require(Level::Admin)?;
    writer.repo.require_unlocked_for(call.actor.id)?;
    let (tip, name) = kept::restore(&yard, &writer, &args.raw_id, args.name.as_deref()).await?;
    writer.conclude(&mut call.session).await?;
    let done = Done::new(format!("Restored {} as `{name}` in `{}`", tip.id, repo.name));
    Ok(Change::to_repo(repo.label(), RestoredTip { done, name, raw_id: tip.id }))
}
