//! Deleting and restoring repositories.

use repoyard_domain::jobs;
use repoyard_domain::repos::trash::{self, Delete, Forks};

use super::prelude::*;
use crate::rpc::replies::job::{Queued, deleted, failed};
use crate::rpc::replies::repo::RepoView;

pub fn methods() -> Vec<Method> {
    let were_admins = "users who had admin permission on the deleted repository";
    vec![
        Method::change("delete_repo", delete_repo)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::AllButRhodecode)
            .begins_its_own_transaction()
            .queues::<Done>(),
        Method::read("get_deleted_repos", get_deleted_repos)
            .open_to(Users::Any(were_admins), InDialects::AllButRhodecode),
        Method::change("restore_repo", restore_repo).open_to(Users::Any(were_admins), InDialects::AllButRhodecode),
    ]
}

/// Moves a repository to the trash and cancels its jobs. With `forks` this queues a job.
#[derive(Deserialize, JsonSchema)]
struct DeleteRepo {
    repoid: Id,
    /// Needed if it has forks: `detach` keeps them, and `delete` deletes them at any depth, which takes admin permission on each.
    forks: Option<String>,
}

async fn delete_repo(call: &mut Call, args: DeleteRepo) -> Outcome<Change<Queued>> {
    let repo = call.repo(&args.repoid).await?;
    let failed = || failed::delete(&repo.name);
    if let Some(forks) = args.forks.filter(|forks| !forks.trim().is_empty()) {
        let forks = Forks::parse("forks", &forks).say(|| still_forked(&repo.name))?;
        call.session.begin().await?;
        trash::victims(&mut call.session, &call.actor, repo.id, forks).await?;
        let job =
            jobs::submit(&mut call.session, &call.actor, Delete { forks }, Some(repo.label())).await.or_say(failed)?;
        let queued = Queued::new(format!("Queued deletion of `{}`", repo.name), job);
        return Ok(Change::to_repo(repo.label(), queued).with_job(job));
    }
    // Forks are counted under the write lock; the error rolls the deletion back.
    let forks = trash::delete(&mut call.session, &call.actor, repo.id, Forks::Detach, None).await.or_say(failed)?;
    if forks > 0 && !call.dialect.deletes_despite_forks {
        return Err(Failure::new("conflict", still_forked(&repo.name)).because("give `forks` as detach or delete"));
    }
    Ok(Change::to_repo(repo.label(), Queued { done: deleted(&repo.name), job_id: None }))
}

fn still_forked(name: &str) -> String {
    format!("Cannot delete `{name}` it still contains attached forks")
}

/// Lists the trash, latest first.
#[derive(Deserialize, JsonSchema)]
struct GetDeletedRepos {}

#[derive(Serialize, JsonSchema)]
struct DeletedRepository {
    repo_id: i64,
    repo_name: String,
    repo_type: &'static str,
    owner: String,
    description: String,
    deleted_on: Option<Date>,
    /// When it is removed for good.
    expires_on: Option<Date>,
}

async fn get_deleted_repos(call: &mut Call, _: GetDeletedRepos) -> Outcome<Vec<DeletedRepository>> {
    let retention = call.app.yard.settings.trash_retention;
    let show = |repo: repoyard_domain::repos::Repo| DeletedRepository {
        repo_id: repo.id.0,
        repo_type: repo.vcs.as_str(),
        deleted_on: repo.removed_at.map(Date),
        expires_on: repo.removed_at.map(|time| Date(time + retention)),
        repo_name: repo.name,
        owner: repo.owner,
        description: repo.description,
    };
    Ok(trash::list(&mut call.session, &call.actor).await?.into_iter().map(show).collect())
}

/// Brings a deleted repository back with its id, settings and grants. Users also need the permission to create it there.
#[derive(Deserialize, JsonSchema)]
struct RestoreRepo {
    /// Of several with one name, the latest is restored.
    repoid: Id,
    /// Another whole path, for when the old one is taken.
    name: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Restored {
    #[serde(flatten)]
    done: Done,
    repo: RepoView,
}

async fn restore_repo(call: &mut Call, args: RestoreRepo) -> Outcome<Change<Restored>> {
    let name = args.name.as_deref().filter(|name| !name.trim().is_empty());
    let repo = trash::restore(&mut call.session, &call.actor, &args.repoid, name).await?;
    let (session, viewer) = call.replying();
    let done = Done::new(format!("Restored repository `{}`", repo.name));
    Ok(Change::to_repo(repo.label(), Restored { done, repo: viewer.repo(session, repo.clone()).await? }))
}
