//! A repository's page, and a changeset's.

use askama::Template;
use axum::response::Response;
use futures::TryStreamExt;
use repoyard_base::text::{decode_stored, shorten};
use repoyard_base::{Error, Result};
use repoyard_domain::access::globals::{Globals, Right};
use repoyard_domain::access::{Level, Scope, defaults};
use repoyard_domain::accounts::members::{self, Members};
use repoyard_domain::jobs::{self, Job};
use repoyard_domain::repos::{self, Repo, State, stats};
use repoyard_vcs::{Changeset, DiffStyle, LogQuery, Revision};

use super::chart::Chart;
use super::page::{Frame, Viewer};
use super::show;
use crate::http::{Problem, Visit, url};

const CHANGESETS_SHOWN: usize = 10;
const MOST_DIFF_BYTES: usize = 400_000;

#[derive(Template)]
#[template(path = "repo.html")]
struct RepoPage {
    frame: Frame,
    repo: Repo,
    base_url: String,
    /// Newest first. An unreadable repository still has a page, from which it can be deleted.
    changesets: Result<Vec<Changeset>>,
    /// Not for anonymous visitors.
    members: Option<Members>,
    forks: Vec<Repo>,
    jobs: Vec<Job>,
    statistics: Option<Statistics>,
    may_pull: bool,
    may_fork: bool,
    fork_is_private: bool,
    may_delete: bool,
    has_forks: bool,
}

struct Statistics {
    commits: Chart,
    authors: Vec<(String, u64)>,
    file_types: Vec<(String, u64)>,
}

fn largest(counts: impl IntoIterator<Item = (String, u64)>) -> Vec<(String, u64)> {
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    counts.into_iter().take(6).collect()
}

fn viewer_of(visit: &Visit) -> Viewer {
    Viewer::new(
        visit.app.clone(),
        visit.client.clone(),
        Some(visit.actor.clone()),
        &visit.request.headers,
        &visit.request.uri,
    )
}

pub async fn repo_page(visit: Visit) -> Result<Response, Problem> {
    let viewer = viewer_of(&visit);
    let Visit { actor, repo, app, .. } = visit;
    let mut session = viewer.session();
    let is_ready = repo.state == State::Ready;
    let changesets =
        if is_ready { repo.open(&app.yard)?.log(LogQuery::latest(CHANGESETS_SHOWN)).await } else { Ok(Vec::new()) };
    let statistics = stats::load(&mut session, repo.id).await?.filter(|_| repo.enable_statistics);
    let may_delete = repo.level == Level::Admin && viewer.may_call("delete_repo");
    viewer.render(&RepoPage {
        frame: viewer.frame("repos").await,
        base_url: viewer.client.base_url.to_string(),
        changesets: changesets.map(|oldest_first| oldest_first.into_iter().rev().collect()),
        members: if actor.is_anonymous() {
            None
        } else {
            Some(members::of(&mut session, Scope::Repo, repo.id.0).await?)
        },
        forks: repos::forks(&mut session, &actor, repo.id).await?,
        jobs: jobs::list(&mut session, &actor, jobs::Filter { repo: Some(repo.id), limit: 5, ..Default::default() })
            .await?,
        statistics: statistics.map(|(stats, _)| Statistics {
            commits: Chart::of_commits(&stats.by_week()),
            authors: largest(stats.by_author()),
            file_types: largest(stats.bytes),
        }),
        may_pull: is_ready && repo.can_pull() && viewer.may_call("pull"),
        may_fork: is_ready
            && viewer.may_call("fork_repo")
            && Globals::of(&mut session, &actor).await?.allow(Right::Fork),
        fork_is_private: repo.private || defaults::is_private(&mut session).await?,
        has_forks: may_delete && repos::trash::count_forks(&mut session, repo.id).await? > 0,
        may_delete,
        repo,
    })
}

#[derive(Template)]
#[template(path = "changeset.html")]
struct ChangesetPage {
    frame: Frame,
    repo: Repo,
    changeset: Changeset,
    /// Each line with its class.
    lines: Vec<(&'static str, String)>,
    is_cut: bool,
}

pub async fn changeset_page(visit: Visit, revision: &str) -> Result<Response, Problem> {
    let viewer = viewer_of(&visit);
    let backend = visit.repo.open(&visit.app.yard)?;
    let _slot = visit.transfer_slot().await?;
    let id = Revision::parse(visit.repo.revision_or_landing(revision)).get(&*backend).await?;
    let changeset = backend.log(LogQuery::only(&id)).await?.pop().ok_or_else(|| Error::not_found("revision", &id))?;
    let mut diff = backend.diff(&id, DiffStyle::Plain).await?;
    let mut text = Vec::new();
    while let Some(chunk) = diff.try_next().await?.filter(|_| text.len() <= MOST_DIFF_BYTES) {
        text.extend_from_slice(&chunk);
    }
    let is_cut = text.len() > MOST_DIFF_BYTES;
    let lines = classify(&text[..text.len().min(MOST_DIFF_BYTES)]);
    viewer.render(&ChangesetPage { frame: viewer.frame("repos").await, repo: visit.repo, changeset, lines, is_cut })
}

fn classify(diff: &[u8]) -> Vec<(&'static str, String)> {
    let mut lines = Vec::new();
    let mut in_hunk = false;
    let mut in_binary = false;
    for line in diff.trim_ascii_end().split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
        let class = match line {
            _ if line.starts_with(b"diff ") => {
                (in_hunk, in_binary) = (false, false);
                "file"
            }
            _ if in_binary => continue,
            [b'@', b'@', ..] => {
                in_hunk = true;
                "hunk"
            }
            [b'+', ..] if in_hunk => "added",
            [b'-', ..] if in_hunk => "removed",
            _ if in_hunk => "same",
            _ => {
                in_binary = line == b"GIT binary patch";
                "about"
            }
        };
        lines.push((class, shorten(decode_stored(line).trim_end_matches('\r'), 2000)));
    }
    lines
}
