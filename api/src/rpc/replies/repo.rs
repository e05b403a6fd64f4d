//! Repositories.

use repoyard_base::Result;
use repoyard_domain::Session;
use repoyard_domain::accounts::{User, users};
use repoyard_domain::repos::Repo;
use repoyard_domain::repos::large_files::Shortfall;
use repoyard_vcs::{Missing, Revision};
use schemars::JsonSchema;
use serde::Serialize;

use super::changeset::ChangesetView;
use super::user::UserView;
use super::{Date, Either, Viewer};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Repository")]
pub struct RepoView {
    pub repo_id: i64,
    repo_name: String,
    /// `git` or `hg`.
    repo_type: &'static str,
    /// `pending` while a job builds it, then `ready`.
    state: &'static str,
    /// With its password masked, and for all but the repository's admins its user name too.
    clone_uri: Option<String>,
    private: bool,
    created_on: Date,
    description: String,
    /// In the Kallithea dialects a pair, such as `["rev", "tip"]`.
    landing_rev: Either<[String; 2], String>,
    owner: String,
    /// Null also if the caller may not read the parent.
    fork_of: Option<String>,
    enable_downloads: bool,
    enable_locking: bool,
    enable_statistics: bool,
    /// Revision -1 if there is none.
    last_changeset: ChangesetView,
    /// A name, or in the dialects named after a server a User.
    locked_by: Option<Either<String, Box<UserView>>>,
    /// Seconds since 1970, or in the dialects named after a server a date.
    locked_date: Option<Either<f64, Date>>,
    /// Seconds between scheduled pulls.
    mirror_interval: Option<u64>,
    /// Null if there is nothing to pull from.
    mirror: Option<Mirror>,
}

/// How a repository's pulls are going.
#[derive(Serialize, JsonSchema)]
struct Mirror {
    last_success: Option<Date>,
    /// Null again after a pull that succeeds.
    last_error: Option<String>,
    last_error_on: Option<Date>,
    /// How many pulls in a row have failed.
    failures: i64,
    next_run: Option<Date>,
    /// Whether pulls bring large files. `mirror_large_files` sets it.
    large_files: bool,
    #[serde(flatten)]
    missing: MissingLargeFiles,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct MissingLargeFiles {
    /// How many large files the history names that could not be had. Each pull tries them again.
    missing_large_file_count: usize,
    /// The first 100 of them.
    missing_large_files: Vec<MissingLargeFile>,
}

#[derive(Serialize, JsonSchema)]
struct MissingLargeFile {
    oid: String,
    reason: String,
}

impl From<Shortfall> for MissingLargeFiles {
    fn from(Shortfall { count, first }: Shortfall) -> Self {
        let show = |Missing { pointer, reason }| MissingLargeFile { oid: pointer.id.to_string(), reason };
        Self { missing_large_file_count: count, missing_large_files: first.into_iter().map(show).collect() }
    }
}

impl Viewer<'_> {
    pub async fn repos(&self, session: &mut Session, repos: Vec<Repo>) -> Result<Vec<RepoView>> {
        let holders = repos.iter().filter_map(|repo| repo.locked_by).filter(|_| !self.dialect.lock_fields_are_plain);
        let holders = users::by_ids(session, holders.collect()).await?;
        repos.into_iter().map(|repo| self.repo_among(repo, &holders)).collect()
    }

    pub async fn repo(&self, session: &mut Session, repo: Repo) -> Result<RepoView> {
        Ok(self.repos(session, vec![repo]).await?.remove(0))
    }

    fn repo_among(&self, repo: Repo, lock_holders: &[User]) -> Result<RepoView> {
        let holder = lock_holders
            .iter()
            .find(|user| Some(user.id) == repo.locked_by)
            .map(|user| self.user(user.clone()))
            .transpose()?;
        let (kind, name) = Revision::parse(&repo.landing_rev).parts();
        let landing_text = if kind == "rev" { name } else { &repo.landing_rev }.to_owned();
        let mirror = (repo.is_mirror() || repo.fork_of.is_some() || repo.mirror_interval.is_some()).then(|| Mirror {
            last_success: repo.pulled_at.map(Date),
            last_error: repo.pull_error(),
            last_error_on: repo.pull_error_at.map(Date),
            failures: repo.pull_failures,
            next_run: repo.next_pull_at.map(Date),
            large_files: repo.mirrors_large_files,
            missing: repo.missing_large_files().into(),
        });
        Ok(RepoView {
            repo_id: repo.id.0,
            repo_type: repo.vcs.as_str(),
            clone_uri: repo.clone_uri(),
            state: repo.state.as_str(),
            private: repo.private,
            created_on: Date(repo.created_at),
            landing_rev: Either::pick(
                self.dialect.landing_rev_is_pair,
                [kind.to_owned(), name.to_owned()],
                landing_text,
            ),
            enable_downloads: repo.enable_downloads,
            enable_locking: repo.enable_locking,
            enable_statistics: repo.enable_statistics,
            last_changeset: repo.tip.map_or_else(ChangesetView::null, |tip| ChangesetView::new(tip.0)),
            locked_by: holder.map(|user| Either::That(Box::new(user))).or(repo.lock_holder.map(Either::This)),
            locked_date: repo
                .locked_at
                .map(|time| Either::pick(self.dialect.lock_fields_are_plain, time.seconds(), Date(time))),
            mirror_interval: repo.mirror_interval.map(|interval| interval.as_secs()),
            mirror,
            repo_name: repo.name,
            description: repo.description,
            owner: repo.owner,
            fork_of: repo.fork_of,
        })
    }
}
