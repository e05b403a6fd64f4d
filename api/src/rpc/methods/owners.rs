//! What a repository's own admins may do, where the manuals' method for it is for site admins.

use repoyard_base::ids::UserId;
use repoyard_domain::access::{Grantee, Scope, grants};
use repoyard_domain::jobs;
use repoyard_domain::mirror::{self, Pull};

use super::grants::level_named;
use super::prelude::*;
use crate::rpc::replies::job::{JobView, Queued, RepoMessage};

const PULLS_LISTED: u32 = 100;

pub fn methods() -> Vec<Method> {
    let admins = Users::WithRepoLevel(Level::Admin);
    vec![
        Method::change("set_repo_member", set_repo_member).open_to(admins, InDialects::All),
        Method::change("remove_repo_member", remove_repo_member).open_to(admins, InDialects::All),
        Method::change("pull_mirror", pull_mirror)
            .open_to(admins, InDialects::All)
            .begins_its_own_transaction()
            .queues::<RepoMessage>(),
        Method::read("get_pulls", get_pulls).open_to(admins, InDialects::All),
    ]
}

/// Removes a user's or a user group's grant on a repository.
#[derive(Deserialize, JsonSchema)]
struct Member {
    repoid: Id,
    /// Give this or `usergroupid`. The user `default` stands for everyone.
    userid: Option<Id>,
    usergroupid: Option<Id>,
}

/// Sets a user's or a user group's permission on a repository.
#[derive(Deserialize, JsonSchema)]
struct SetMember {
    #[serde(flatten)]
    member: Member,
    /// `repository.none`, `repository.read`, `repository.write` or `repository.admin`.
    perm: String,
}

async fn set_repo_member(call: &mut Call, args: SetMember) -> Outcome<Change<Done>> {
    set(call, args.member, Some(&args.perm)).await
}

async fn remove_repo_member(call: &mut Call, args: Member) -> Outcome<Change<Done>> {
    set(call, args, None).await
}

async fn set(call: &mut Call, member: Member, permission: Option<&str>) -> Outcome<Change<Done>> {
    let repo = call.repo(&member.repoid).await?;
    let (grantee, name) = call.grantee(member.userid.as_ref(), member.usergroupid.as_ref()).await?;
    let level = permission.map(|permission| level_named(Scope::Repo, permission)).transpose()?;
    if repo.private && grantee == Grantee::User(UserId::DEFAULT) && level > Some(Level::None) {
        return Err(
            Error::Conflict("a private repository is closed to `default`; make it public first".to_owned()).into()
        );
    }
    grants::set(&mut call.session, Scope::Repo, &[repo.id.0], grantee, level).await?;
    let message = match level {
        Some(level) => format!("Gave `{name}` the permission {} on `{}`", level.word(), repo.name),
        None => format!("Removed `{name}` from the members of `{}`", repo.name),
    };
    Ok(Change::to_repo(repo.label(), Done::new(message)))
}

/// Queues a pull from the repository's own `clone_uri` or parent. If a pull is waiting already, the call joins it.
#[derive(Deserialize, JsonSchema)]
struct PullMirror {
    repoid: Id,
}

async fn pull_mirror(call: &mut Call, args: PullMirror) -> Outcome<Change<Queued>> {
    let repo = call.repo(&args.repoid).await?;
    call.session.begin_on(repo.id).await?;
    let repo = call.repo_again(&repo).await?;
    let job = mirror::request_pull(&mut call.session, &call.actor, &repo, None).await?;
    Ok(Change::to_repo(repo.label(), Queued::new(format!("Queued pull of `{}`", repo.name), job)).with_job(job))
}

/// Lists a repository's latest 100 pulls from its own source, also the scheduled ones, newest first.
#[derive(Deserialize, JsonSchema)]
struct GetPulls {
    repoid: Id,
}

async fn get_pulls(call: &mut Call, args: GetPulls) -> Outcome<Vec<JobView>> {
    let repo = call.repo(&args.repoid).await?;
    let (session, viewer) = call.replying();
    let pulls = jobs::shared::<Pull>(session, repo.id, PULLS_LISTED).await?;
    Ok(viewer.jobs(session, pulls).await?)
}
