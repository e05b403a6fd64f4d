//! Copies of a repository elsewhere.

use repoyard_domain::repos::push_mirrors::{self, NewMirror};
use repoyard_domain::repos::update;

use super::prelude::*;
use crate::rpc::replies::job::Queued;

pub fn methods() -> Vec<Method> {
    let admins = Users::WithRepoLevel(Level::Admin);
    vec![
        Method::change("create_push_mirror", create_push_mirror)
            .open_to(admins, InDialects::All)
            .begins_its_own_transaction(),
        Method::read("get_push_mirrors", get_push_mirrors).open_to(admins, InDialects::All),
        Method::change("delete_push_mirror", delete_push_mirror).open_to(admins, InDialects::All),
        Method::change("push_to_mirrors", push_to_mirrors)
            .open_to(admins, InDialects::All)
            .begins_its_own_transaction()
            .queues::<Done>(),
    ]
}

/// Has a repository pushed to another address now and after every change.
#[derive(Deserialize, JsonSchema)]
struct CreatePushMirror {
    repoid: Id,
    /// As a `clone_uri`, with credentials that may push.
    push_uri: String,
    /// Replaces work that only the target has. Otherwise such a ref makes the push fail.
    #[serde(default)]
    overwrite: bool,
    /// Deletes the branches, tags and bookmarks that only the target has.
    #[serde(default)]
    delete: bool,
    /// Whether the files of Git LFS or Mercurial's largefiles are pushed too. The default is true.
    large_files: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Created {
    #[serde(flatten)]
    queued: Queued,
    push_mirror_id: i64,
}

async fn create_push_mirror(call: &mut Call, args: CreatePushMirror) -> Outcome<Change<Created>> {
    let repo = call.repo(&args.repoid).await?;
    let target = match update::vet_upstream(&call.app.yard, &call.actor, &args.push_uri, repo.vcs, None).await {
        Err(Error::Invalid { cause, .. }) => Err(Error::invalid("push_uri", cause)),
        vetted => vetted?.ok_or_else(|| Error::invalid("push_uri", "it is empty")),
    }?;
    call.session.begin().await?;
    let repo = call.repo_again(&repo).await?;
    let message = format!("Queued the first push of `{}` to {target}", repo.name);
    let new = NewMirror {
        target,
        overwrites: args.overwrite,
        deletes: args.delete,
        sends_large_files: args.large_files.unwrap_or(true),
    };
    let (push_mirror_id, job) = push_mirrors::create(&mut call.session, &call.actor, &repo, new).await?;
    Ok(Change::to_repo(repo.label(), Created { queued: Queued::new(message, job), push_mirror_id }))
}

/// Lists a repository's push mirrors, with how their pushes are going.
#[derive(Deserialize, JsonSchema)]
struct GetPushMirrors {
    repoid: Id,
}

#[derive(Serialize, JsonSchema)]
struct PushMirror {
    push_mirror_id: i64,
    /// With its password masked.
    push_uri: String,
    overwrite: bool,
    delete: bool,
    large_files: bool,
    /// It works for as long as this user is an admin of the repository.
    owner: String,
    /// Whether the target has every change.
    up_to_date: bool,
    last_success: Option<Date>,
    /// Null again after a push that succeeds.
    last_error: Option<String>,
    /// How many pushes in a row have failed.
    failures: i64,
    /// When a failed push is tried again.
    next_run: Option<Date>,
}

async fn get_push_mirrors(call: &mut Call, args: GetPushMirrors) -> Outcome<Vec<PushMirror>> {
    let repo = call.repo(&args.repoid).await?;
    let show = |mirror: push_mirrors::PushMirror| PushMirror {
        push_mirror_id: mirror.id,
        up_to_date: !mirror.is_behind(),
        push_uri: mirror.target,
        overwrite: mirror.overwrites,
        delete: mirror.deletes,
        large_files: mirror.sends_large_files,
        owner: mirror.owner,
        last_success: mirror.pushed_at.map(Date),
        last_error: mirror.error,
        failures: mirror.failures,
        next_run: mirror.retry_at.map(Date),
    };
    Ok(push_mirrors::list(&mut call.session, repo.id).await?.into_iter().map(show).collect())
}

/// Stops pushing to a mirror. The target stays as it is.
#[derive(Deserialize, JsonSchema)]
struct DeletePushMirror {
    repoid: Id,
    push_mirror_id: i64,
}

async fn delete_push_mirror(call: &mut Call, args: DeletePushMirror) -> Outcome<Change<Done>> {
    let repo = call.repo(&args.repoid).await?;
    push_mirrors::delete(&mut call.session, repo.id, args.push_mirror_id).await?;
    Ok(Change::to_repo(repo.label(), Done::new(format!("Deleted push mirror {}", args.push_mirror_id))))
}

/// Queues a push to all of a repository's push mirrors.
#[derive(Deserialize, JsonSchema)]
struct PushToMirrors {
    repoid: Id,
}

async fn push_to_mirrors(call: &mut Call, args: PushToMirrors) -> Outcome<Change<Queued>> {
    let repo = call.repo(&args.repoid).await?;
    call.session.begin_on(repo.id).await?;
    let repo = call.repo_again(&repo).await?;
    let job = push_mirrors::note_change(&mut call.session, &call.actor, &repo, "").await?;
    let job = job.ok_or_else(|| Error::Conflict("the repository has no push mirror".to_owned()))?;
    Ok(Change::to_repo(repo.label(), Queued::new(format!("Queued push of `{}`", repo.name), job)).with_job(job))
}
