//! A repository's first page.

use askama::Template;
use axum::response::Response;
use repoyard_base::Result;
use repoyard_domain::access::Scope;
use repoyard_domain::accounts::members::{self, Members};
use repoyard_domain::jobs::{self, Job};
use repoyard_domain::repos::{self, State, trash};
use repoyard_vcs::LogQuery;

use super::files::{Folder, Trail};
use super::place::{Head, Place};
use super::refs::{self, Entry};
use super::related::ForkForm;
use crate::console::page::Frame;
use crate::console::show;
use crate::http::{Problem, url};

const CHANGESETS_SHOWN: usize = 5;

#[derive(Template)]
#[template(path = "repo/summary.html")]
struct Summary {
    frame: Frame,
    head: Head,
    clone_url: String,
    ssh_url: Option<String>,
    /// `None` if it is empty. An unreadable repository still has a page, from which it can be deleted.
    contents: Result<Option<Contents>>,
    /// Not for anonymous visitors.
    members: Option<Members>,
    forks: usize,
    jobs: Vec<Job>,
    may_pull: bool,
    fork: Option<ForkForm>,
    may_delete: bool,
    has_forks: bool,
}

struct Contents {
    trail: Trail,
    folder: Folder,
    latest: Vec<Entry>,
}

async fn contents(place: &Place) -> Result<Option<Contents>> {
    if place.repo().state != State::Ready {
        return Ok(None);
    }
    let backend = place.open()?;
    let mut latest = backend.log(LogQuery::latest(CHANGESETS_SHOWN)).await?;
    if latest.is_empty() {
        return Ok(None);
    }
    latest.reverse();
    let trail = Trail::find(place, &*backend, &[], "files").await?;
    let folder = Folder::load(place, &*backend, &trail.at).await?;
    Ok(Some(Contents { trail, folder, latest: refs::labelled(&*backend.refs().await?, latest) }))
}

pub async fn page(place: &Place) -> Result<Response, Problem> {
    let Place { viewer, visit } = place;
    let repo = place.repo();
    let mut session = viewer.session();
    let (frame, head) = place.surroundings("code").await?;
    let may_delete = head.is_admin && viewer.may_call("delete_repo");
    let mut members = None;
    let mut jobs = Vec::new();
    if let Ok(user) = viewer.user() {
        members = Some(members::of(&mut session, Scope::Repo, repo.id.0).await?);
        jobs = jobs::list(&mut session, user, jobs::Filter { repo: Some(repo.id), limit: 5, ..Default::default() })
            .await?;
    }
    viewer.render(&Summary {
        clone_url: format!("{}/{}", viewer.client.base_url, url::encode_path(&repo.name)),
        ssh_url: viewer
            .app
            .yard
            .settings
            .ssh_url
            .as_ref()
            .map(|site| format!("{site}/{}", url::encode_path(&repo.name))),
        contents: contents(place).await,
        forks: repos::forks(&mut session, &visit.actor, repo.id).await?.len(),
        may_pull: head.is_admin && repo.state == State::Ready && repo.can_pull(),
        fork: ForkForm::offered(place).await?,
        has_forks: may_delete && trash::count_forks(&mut session, repo.id).await? > 0,
        members,
        jobs,
        may_delete,
        frame,
        head,
    })
}
