use repoyard_domain::jobs;
use repoyard_domain::repos::trash::{self, Delete, Forks};

use super::prelude::*;
use crate::rpc::replies::job::{Queued, deleted, failed};
use crate::rpc::replies::repo::RepoView;

pub fn methods() -> Vec<Method> {
    let were_admins = "users who had admin permission on the deleted repository";
    vec![
        Method::new("delete_repo", PreparedChange, Rule::Repo(Level::Admin, Manual), delete_repo).queues::<Done>(),
        Method::new("get_deleted_repos", Read, Rule::User(Manual, were_admins), get_deleted_repos),
        Method::new("restore_repo", Change, Rule::User(Manual, were_admins), restore_repo),
    ]
}

/// Moves a repository to the trash and cancels its jobs. With `forks` this queues a job.
#[derive(Deserialize, JsonSchema)]
struct DeleteRepo {
    repoid: Id,
    /// Needed if it has forks: `detach` keeps them, and `delete` deletes them at any depth, which takes admin permission on each.
    forks: Option<String>,
}

async fn delete_repo(call: &mut Call, args: DeleteRepo) -> Outcome<Queued> {
    let repo = call.repo(&args.repoid).await?;
    let failed = || failed::delete(&repo.name);
    if let Some(forks) = args.forks.filter(|forks| !forks.trim().is_empty()) {
        let forks = Forks::parse("forks", &forks).say(|| still_forked(&repo.name))?;
        call.session.begin().await?;
        trash::victims(&mut call.session, &call.actor, repo.id, forks).await?;
        let job =
            jobs::submit(&mut call.session, &call.actor, Delete { forks }, Some(repo.label())).await.or_say(failed)?;
        return Ok(Queued {
            done: Done::new(format!("Queued deletion of `{}`", repo.name)),
            job_id: Some(call.queued(job)),
        });
    }
    // Forks are counted under the write lock; the error rolls the deletion back.
    let forks = trash::delete(&mut call.session, &call.actor, repo.id, Forks::Detach, None).await.or_say(failed)?;
    if forks > 0 && !call.dialect.deletes_despite_forks {
        return Err(Failure::new("conflict", still_forked(&repo.name)).because("give `forks` as detach or delete"));
    }
    Ok(Queued { done: deleted(&repo.name), job_id: None })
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

async fn restore_repo(call: &mut Call, args: RestoreRepo) -> Outcome<Restored> {
    let name = args.name.as_deref().filter(|name| !name.trim().is_empty());
    let repo = trash::restore(&mut call.session, &call.actor, &args.repoid, name).await?;
    call.about(&repo);
    let (session, viewer) = call.replying();
    Ok(Restored {
        done: Done::new(format!("Restored repository `{}`", repo.name)),
        repo: viewer.repo(session, repo).await?,
    })
}
