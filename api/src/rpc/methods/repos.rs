//! Showing, creating, changing and forking repositories.

use std::sync::Arc;

use repoyard_base::Vcs;
use repoyard_base::ids::JobId;
use repoyard_base::names::{self, Ref};
use repoyard_base::text::shorten;
use repoyard_domain::access::Scope;
use repoyard_domain::access::globals::{Globals, Right};
use repoyard_domain::accounts::members;
use repoyard_domain::repos::contents::{self, Writer};
use repoyard_domain::repos::creation::{self, NewRepo};
use repoyard_domain::repos::update::{self, Changes, Options};
use repoyard_domain::repos::{self, Repo, State, borrowing, interval};
use repoyard_domain::{Listing, mirror};

use super::prelude::*;
use crate::dialect::fill;
use crate::rpc::arguments::Landing;
use crate::rpc::list::List;
use crate::rpc::replies::changeset::NamesView;
use crate::rpc::replies::job::{AboutRepo, Created, RepoMessage, failed};
use crate::rpc::replies::repo::RepoView;
use crate::rpc::replies::user::{Member, UserView};

pub fn methods() -> Vec<Method> {
    let may_create = "users who may create repositories; in a group, they also need write permission on it";
    vec![
        Method::cached_read("get_repo", get_repo)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
        Method::cached_read("get_repos", get_repos)
            .waits_in(Lane::Repos)
            .open_to(Users::Any("any user, for the repositories that they may read"), InDialects::AllButRhodecode),
        Method::change("create_repo", create_repo)
            .open_to(Users::Any(may_create), InDialects::All)
            .begins_its_own_transaction()
            .queues::<Created>(),
        Method::change("update_repo", update_repo)
            .open_to(Users::WithRepoLevel(Level::Admin), InDialects::AllButRhodecode)
            .begins_its_own_transaction(),
        Method::change("fork_repo", fork_repo)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode)
            .queues::<Created>(),
        Method::change("invalidate_cache", invalidate_cache)
            .open_to(Users::WithRepoLevel(Level::Write), InDialects::AllButRhodecode)
            .begins_its_own_transaction(),
        Method::change("follow_repo", follow_repo)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
        Method::change("unfollow_repo", unfollow_repo)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
    ]
}

/// Shows a repository with its members and followers. In `standard`, null if there is none that the caller may read.
#[derive(Deserialize, JsonSchema)]
struct GetRepo {
    repoid: Id,
    /// Adds `branches`, `tags` and `bookmarks`.
    #[serde(default)]
    with_revision_names: bool,
    /// Adds `pull_requests`, which is always empty.
    #[serde(default)]
    with_pullrequests: bool,
}

/// Every field of a Repository, and these.
#[derive(Serialize, JsonSchema)]
struct RepositoryDetails {
    #[serde(flatten)]
    #[schemars(skip)]
    repo: RepoView,
    members: Vec<Member>,
    followers: Vec<UserView>,
    /// The branch that a clone checks out. Null if the repository is empty.
    default_branch: Option<String>,
    /// In bytes, as of the last write. Files that forks share count for each. Null while it is pending.
    size_on_disk: Option<i64>,
    #[serde(flatten)]
    refs: Option<NamesView>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pull_requests: Option<Vec<String>>,
}

async fn get_repo(call: &mut Call, args: GetRepo) -> Outcome<Cached<Option<RepositoryDetails>>> {
    let found = call.repo(&args.repoid).await;
    let Some(repo) = call.or_null(found)? else { return Ok(Cached::showing(Shows::NoRepo, None)) };
    let shows = Shows::Repo(repo.id);
    let refs = match args.with_revision_names {
        true if repo.state == State::Pending => Some(Arc::default()),
        true => Some(repo.open(&call.app.yard)?.refs().await?),
        false => None,
    };
    let default_branch = match &refs {
        Some(refs) => Ok(refs.default_branch.clone()),
        None => default_branch(call, &repo).await,
    };
    let size_on_disk = match repo.size {
        None if repo.state == State::Ready => repo.open(&call.app.yard)?.size().await.ok().map(|size| size as i64),
        known => known,
    };
    // Whoever changes the default branch also touches the repository's row.
    let may_be_kept = refs.is_none() && default_branch.is_ok();
    let (session, viewer) = call.replying();
    let details = Some(RepositoryDetails {
        members: viewer.members(Scope::Repo, members::of(session, Scope::Repo, repo.id.0).await?)?,
        followers: viewer.users(repos::followers(session, repo.id).await?)?,
        repo: viewer.repo(session, repo).await?,
        default_branch: default_branch.unwrap_or_default(),
        size_on_disk,
        refs: refs.as_deref().map(NamesView::new),
        pull_requests: args.with_pullrequests.then(Vec::new),
    });
    Ok(if may_be_kept { Cached::showing(shows, details) } else { Cached::not_this_time(details) })
}

async fn default_branch(call: &Call, repo: &Repo) -> Result<Option<String>, Error> {
    if repo.tip.is_none() { Ok(None) } else { repo.open(&call.app.yard)?.default_branch().await }
}

/// Optional paging and filtering of a list that is sorted by name.
#[derive(Deserialize, JsonSchema)]
#[schemars(description = "")]
pub struct Page {
    /// Only names that contain this, in any letter case.
    name: Option<String>,
    /// At most so many. The default is all.
    #[schemars(range(min = 1))]
    limit: Option<u32>,
    /// How many to skip first.
    #[serde(default)]
    offset: u32,
}

impl From<Page> for Listing {
    fn from(Page { name, limit, offset }: Page) -> Self {
        Self { name, limit, offset }
    }
}

/// Lists repositories by name.
#[derive(Deserialize, JsonSchema)]
struct GetRepos {
    #[serde(flatten)]
    page: Page,
}

async fn get_repos(call: &mut Call, args: GetRepos) -> Outcome<Cached<List<RepoView>>> {
    let mut rest = Some(repos::list_in_batches(&call.app.yard, &call.actor, &args.page.into())?);
    let mut list = List::new();
    let (session, viewer) = call.replying();
    while let Some(batches) = rest {
        let batch;
        (batch, rest) = batches.next().await?;
        list.extend(viewer.repos(session, batch).await?).await?;
    }
    Ok(Cached::showing(Shows::AnyRepo, list))
}

#[derive(Deserialize, JsonSchema)]
struct Settings {
    /// A new repository's default is the last part of its name.
    description: Option<String>,
    /// Hides it from everyone without a grant of their own or of one of their groups. For a new repository, see `set_default_permissions`.
    private: Option<bool>,
    /// What a request without a revision gets: a revision, or `branch:NAME`, `tag:NAME` or `book:NAME`. `tip` for a new repository.
    landing_rev: Option<Landing>,
    /// Serves archives. Off for a new repository.
    enable_downloads: Option<bool>,
    /// A pull locks it and the holder's push unlocks it. Off for a new repository.
    enable_locking: Option<bool>,
    /// Keeps the figures that `get_repo_stats` shows. Off for a new repository.
    enable_statistics: Option<bool>,
    /// How often to pull: seconds, or a length like `10m` or `8h`. `0` turns it off.
    mirror_interval: Option<String>,
    /// Whether pulls bring the files of Git LFS or Mercurial's largefiles. On for a new repository.
    mirror_large_files: Option<bool>,
}

impl Settings {
    /// Checking `clone_uri` asks DNS, so it comes before the write lock.
    async fn vet(
        self,
        call: &Call,
        clone_uri: Option<String>,
        vcs: Vcs,
        repo: Option<&Repo>,
    ) -> Result<Options, Error> {
        let mirror_interval = self.mirror_interval.as_deref().map(interval::parse).transpose()?;
        if let Some(new) =
            mirror_interval.flatten().filter(|new| repo.is_none_or(|repo| repo.mirror_interval != Some(*new)))
        {
            interval::require_allowed(&call.app.yard, &call.actor, new)?;
        }
        Ok(Options {
            mirror_interval,
            upstream: match clone_uri {
                Some(typed) => Some(update::vet_upstream(&call.app.yard, &call.actor, &typed, vcs, repo).await?),
                None => None,
            },
            description: self.description,
            private: self.private,
            landing_rev: self.landing_rev.map(|landing| landing.0),
            enable_downloads: self.enable_downloads,
            enable_locking: self.enable_locking,
            enable_statistics: self.enable_statistics,
            mirrors_large_files: self.mirror_large_files,
        })
    }
}

/// Creates a repository. With a `clone_uri` this queues a job, and the repository is `pending` until that has cloned it.
#[derive(Deserialize, JsonSchema)]
struct CreateRepo {
    /// The whole path. Missing groups are created and belong to the caller, except in the Kallithea dialects.
    repo_name: String,
    /// `hg`, which is the default, or `git`.
    repo_type: Option<String>,
    /// For admins only. The default is the caller.
    owner: Option<Id>,
    /// An `http`, `https`, `git` or `ssh` address to mirror, or `user@host:path`.
    clone_uri: Option<String>,
    #[serde(flatten)]
    settings: Settings,
    /// Starts with the grants of its group.
    #[serde(default)]
    copy_permissions: bool,
}

async fn create_repo(call: &mut Call, args: CreateRepo) -> Outcome<Change<Created>> {
    let owner = call.owner(&args.owner).await?.unwrap_or(call.actor.id);
    let name = args.repo_name;
    let create = async {
        let vcs = args.repo_type.map_or(Ok(Vcs::Hg), |kind| Vcs::parse("repo_type", &kind))?;
        let options = args.settings.vet(call, args.clone_uri, vcs, None).await?;
        let new = NewRepo { name: name.clone(), owner, options, copy_permissions: args.copy_permissions };
        creation::create(&mut call.session, &call.actor, vcs, new).await
    };
    let (repo, job) = create.await.or_say_also_for(is_clash_with_group, || failed::create(&shorten(&name, 300)))?;
    created(call, repo, None, job).await
}

/// The old servers name a clash with a repository, but not one with a group.
fn is_clash_with_group(error: &Error) -> bool {
    matches!(error, Error::Exists { what: "repo group", .. })
}

async fn created(call: &mut Call, repo: Repo, source: Option<&str>, job: Option<JobId>) -> Outcome<Change<Created>> {
    let (session, viewer) = call.replying();
    let shown = viewer.repo(session, repo.clone()).await?;
    let result = Created::new(Created::message(&repo.name, source), Some(shown), job.map(|job| job.to_string()));
    Ok(Change::to_repo(repo.label(), result).with_job(job))
}

/// Changes, renames or moves a repository. What is not given stays as it is. Users also need the permission to create repositories.
#[derive(Deserialize, JsonSchema)]
struct UpdateRepo {
    repoid: Id,
    /// The new name. Without a slash, the repository stays in its group.
    name: Option<String>,
    /// The group to move it to. An empty text or `/` is the top.
    group: Option<Id>,
    /// For admins only.
    owner: Option<Id>,
    /// An empty text removes it. The masked form keeps the stored password; with another path, only for admins.
    clone_uri: Option<String>,
    /// For Git, the branch that a clone checks out. It must exist, unless there is none yet.
    default_branch: Option<String>,
    #[serde(flatten)]
    settings: Settings,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Updated {
    msg: String,
    repository: RepoView,
}

async fn update_repo(call: &mut Call, args: UpdateRepo) -> Outcome<Change<Updated>> {
    let repo = call.repo(&args.repoid).await?;
    if !call.dialect.conventions.group_rights_suffice {
        Globals::of(&mut call.session, &call.actor).await?.require(Right::CreateRepo)?;
    }
    let failed = || format!("failed to update repo `{}`", repo.name);
    let vague = |failure: Failure| if failure.code == "not_found" { failure.under(failed()) } else { failure };
    let owner = call.owner(&args.owner).await.map_err(vague)?;
    let name = args.name.filter(|name| !name.trim().is_empty());
    let options = args.settings.vet(call, args.clone_uri, repo.vcs, Some(&repo)).await.or_say(failed)?;
    let moves = name.is_some() || args.group.is_some();
    if destination(call, &repo.name, name.as_deref(), args.group.as_deref()).await?.is_some_and(|new| new != repo.name)
    {
        borrowing::release_from(&call.app.yard, vec![repo.name.clone()]).await.say(failed)?;
    }
    let mut new_default = None;
    if let Some(branch) = args.default_branch.filter(|branch| !branch.trim().is_empty()) {
        let writer = Writer::open(&call.app.yard, &call.actor, repo.id, repos::CALL_PATIENCE).await.or_say(failed)?;
        writer.last_through(&mut call.session);
        new_default = Some((writer, branch));
    } else if moves {
        update::hold_still(&mut call.session, repo.id).await.say(failed)?;
    }

    call.session.begin().await?;
    let current = call.repo_again(&repo).await?;
    let name = destination(call, &current.name, name.as_deref(), args.group.as_deref()).await?;
    let changes = Changes { name, owner, options, reopen_when_public: call.dialect.reopens_when_public };
    let updated = match update::update(&mut call.session, &call.actor, &current, changes).await {
        Err(Error::NoRightInGroup(group)) => {
            Err(Failure::new("forbidden", format!("no permission to create (or move) repo in {group}")))
        }
        updated => updated.or_say_also_for(|error| matches!(error, Error::Exists { .. }), failed),
    }?;
    // Last, since it is the one step that a failure of the others could not undo.
    if let Some((writer, branch)) = new_default {
        mirror::set_default_branch(&writer, &branch).await.or_say(failed)?;
    }
    let (session, viewer) = call.replying();
    let result = Updated {
        msg: fill(viewer.dialect.words.updated_repo, updated.id, &updated.name),
        repository: viewer.repo(session, updated).await?,
    };
    Ok(Change::to_repo(current.label(), result))
}

/// The new path that a new name and a new group make, if either is given.
pub async fn destination(
    call: &mut Call,
    current: &str,
    name: Option<&str>,
    group: Option<&Ref>,
) -> Outcome<Option<String>> {
    let name = name.map(names::tidy_path);
    let parent = match (group, &name) {
        (None, None) => return Ok(None),
        (None, Some(path)) if path.contains('/') => return Ok(name),
        (None, Some(_)) => names::parent(current).map(str::to_owned),
        (Some(top), _) if top.key().is_empty() => None,
        (Some(group), _) => Some(call.repo_group(group).await?.name),
    };
    let name = name.as_deref().unwrap_or(names::leaf(current));
    // Kallithea's scripts give the whole path together with its group.
    if names::parent(name).is_some_and(|given| Some(names::fold(given)) != parent.as_deref().map(names::fold)) {
        return Err(Error::invalid("name", "its path is not in the group that is given with it").into());
    }
    Ok(Some(names::join(parent.as_deref(), names::leaf(name))))
}

/// Queues a fork, which is `pending` until it is made. Users also need the permissions to fork and to create repositories.
#[derive(Deserialize, JsonSchema)]
struct ForkRepo {
    repoid: Id,
    /// The whole path of the fork.
    fork_name: String,
    /// For admins only. The default is the caller.
    owner: Option<Id>,
    #[serde(flatten)]
    settings: Settings,
    /// Starts with the grants of its parent. Without this or `private`, the fork is as open as any new repository.
    #[serde(default)]
    copy_permissions: bool,
}

async fn fork_repo(call: &mut Call, args: ForkRepo) -> Outcome<Change<Created>> {
    let source = call.repo(&args.repoid).await?;
    let owner = call.owner(&args.owner).await?.unwrap_or(call.actor.id);
    let fork = async {
        let options = args.settings.vet(call, None, source.vcs, None).await?;
        let new = NewRepo { name: args.fork_name.clone(), owner, options, copy_permissions: args.copy_permissions };
        creation::fork(&mut call.session, &call.actor, &source, new).await
    };
    let (repo, job) = fork
        .await
        .or_say_also_for(is_clash_with_group, || failed::fork(&shorten(&args.fork_name, 300), &source.name))?;
    created(call, repo, Some(&source.name), Some(job)).await
}

/// Reads `last_changeset` from disk again. This is needed only after a repository was changed from outside Repoyard.
#[derive(Deserialize, JsonSchema)]
struct InvalidateCache {
    repoid: Id,
}

async fn invalidate_cache(call: &mut Call, args: InvalidateCache) -> Outcome<Change<RepoMessage>> {
    let repo = call.repo(&args.repoid).await?;
    contents::refresh(&mut call.session, &repo)
        .await
        .or_say(|| "Error occurred during cache invalidation action".to_owned())?;
    let text = format!("Caches of repository `{}`", repo.name);
    let msg = format!("Cache for repository `{}` was invalidated", *args.repoid);
    let about = AboutRepo { msg, repository: repo.name.clone() };
    Ok(Change::to_repo(repo.label(), Either::pick(call.dialect.invalidate_result_is_text, text, about)))
}

/// Adds a user to a repository's followers. `success` is false if they were one already.
#[derive(Deserialize, JsonSchema)]
struct Follow {
    repoid: Id,
    /// The default is the caller. Only an admin may name someone else.
    userid: Option<Id>,
}

/// Removes a user from a repository's followers. `success` is false if they were none.
#[derive(Deserialize, JsonSchema)]
struct Unfollow {
    #[serde(flatten)]
    who: Follow,
}

async fn follow_repo(call: &mut Call, args: Follow) -> Outcome<Change<Done>> {
    set_following(call, args, true).await
}

async fn unfollow_repo(call: &mut Call, args: Unfollow) -> Outcome<Change<Done>> {
    set_following(call, args.who, false).await
}

async fn set_following(call: &mut Call, args: Follow, follows: bool) -> Outcome<Change<Done>> {
    let repo = call.repo(&args.repoid).await?;
    let user = call.own_user(&args.userid).await?;
    user.require_real()?;
    let success = repos::set_following(&mut call.session, repo.id, user.id, follows).await?;
    Ok(Change::to_repo(
        repo.label(),
        Done {
            msg: format!(
                "User `{}` {} `{}`",
                user.name,
                if follows { "follows" } else { "does not follow" },
                repo.name
            ),
            success,
        },
    ))
}
