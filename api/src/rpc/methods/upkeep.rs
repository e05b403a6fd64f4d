//! Keeping repositories in shape, and letting go of what they no longer need.

use repoyard_domain::jobs;
use repoyard_domain::mirror::kept;
use repoyard_domain::repos::chores::{self, Maintain};
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::{CALL_PATIENCE, trash};

use super::prelude::*;
use crate::rpc::replies::job::{Maintenance, Queued};

pub fn methods() -> Vec<Method> {
    vec![
        Method::change("maintain_repo", maintain_repo).begins_its_own_transaction().queues::<Maintenance>(),
        Method::change("purge_repo", purge_repo),
        Method::change("drop_kept_tip", drop_kept_tip)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::AllButRhodecode)
            .begins_its_own_transaction(),
    ]
}

/// Queues a repository's upkeep. For Git it repacks, and prunes what nothing has led to for `prune_after`.
#[derive(Deserialize, JsonSchema)]
struct MaintainRepo {
    repoid: Id,
    /// Removes at once, and for good, every Git object that no ref or kept tip leads to. Forks keep their own.
    #[serde(default)]
    prune_now: bool,
    /// Runs `git fsck` or `hg verify` first. If that finds damage, the job fails with the findings and changes nothing.
    #[serde(default)]
    verify: bool,
}

async fn maintain_repo(call: &mut Call, args: MaintainRepo) -> Outcome<Change<Queued>> {
    let repo = call.repo(&args.repoid).await?;
    call.app.yard.tools.require(repo.vcs).await?;
    call.session.begin_on(repo.id).await?;
    call.repo_again(&repo).await?.require_ready()?;
    let work = Maintain { prune_now: args.prune_now, verify: args.verify };
    let job = jobs::submit(&mut call.session, &call.actor, work, Some(repo.label())).await?;
    Ok(Change::to_repo(repo.label(), Queued::new(format!("Queued upkeep of `{}`", repo.name), job)).with_job(job))
}

/// Removes a deleted repository from the trash for good.
#[derive(Deserialize, JsonSchema)]
struct PurgeRepo {
    /// Of several with one name, the latest is removed.
    repoid: Id,
}

async fn purge_repo(call: &mut Call, args: PurgeRepo) -> Outcome<Change<Done>> {
    let repo = trash::purge_now(&mut call.session, &call.actor, &args.repoid).await?;
    Ok(Change::to_repo(repo.label(), Done::new(format!("Purged repository `{}`", repo.name))))
}

/// Stops keeping a tip before its time. Upkeep then prunes its commits, unless a ref leads to them.
#[derive(Deserialize, JsonSchema)]
struct DropKeptTip {
    repoid: Id,
    /// The tip's hash, or at least its first 7 digits.
    raw_id: String,
}

async fn drop_kept_tip(call: &mut Call, args: DropKeptTip) -> Outcome<Change<Done>> {
    let repo = call.repo(&args.repoid).await?;
    let yard = call.app.yard.clone();
    let writer = Writer::open(&yard, &call.actor, repo.id, CALL_PATIENCE).await?;
    writer.repo.require(Level::Admin)?;
    let id = kept::drop_early(&yard, &writer, &args.raw_id).await?;
    writer.conclude(&mut call.session).await?;
    chores::note_dropped(&mut call.session, &writer.repo).await?;
    Ok(Change::to_repo(repo.label(), Done::new(format!("Dropped the kept tip {id} of `{}`", repo.name))))
}
