//! The changelog: of everything, of a branch, or of what led to a revision, file or folder.

use askama::Template;
use axum::response::Response;
use repoyard_base::{Error, Result};
use repoyard_vcs::{Backend, Changeset, LogQuery, Revision};

use super::files::Trail;
use super::place::{Head, Place};
use super::refs::{self, Entry, Picker};
use crate::console::page::Frame;
use crate::console::paging::Paging;
use crate::console::render::graph::Graph;
use crate::console::show;
use crate::http::Problem;

const USUAL_ROWS: usize = 50;
const MOST_ROWS: usize = 500;

#[derive(Template)]
#[template(path = "repo/changelog.html")]
struct Changelog {
    frame: Frame,
    head: Head,
    picker: Picker,
    /// For the history of a file or folder.
    trail: Option<Trail>,
    is_filtered: bool,
    entries: Vec<Entry>,
    /// Not of a file's history, whose changesets are not each other's parents.
    graph: Option<Graph>,
    paging: Paging,
}

pub async fn page(place: &Place, parts: &[Vec<u8>]) -> Result<Response, Problem> {
    let query = &place.viewer.query;
    let backend = place.open()?;
    let refs = backend.refs().await?;
    let mut paging = Paging::of(query, query.number("size").unwrap_or(USUAL_ROWS).clamp(1, MOST_ROWS));
    let branch = query.filled("branch");
    let mut trail = None;
    let changesets = if parts.is_empty() {
        of_branch(&*backend, branch.as_deref(), &paging).await?
    } else {
        let at = &trail.insert(Trail::find(place, &*backend, parts, "changelog").await?).at;
        let ids = match &at.node {
            Some(node) => backend.history_of(&at.id, node, paging.skip(), paging.count()).await?,
            None => backend.lineage(&at.id).await?.into_iter().skip(paging.skip()).take(paging.count()).collect(),
        };
        backend.describe(&ids).await?
    };
    let changesets = paging.trim(changesets);
    let shown = branch.or_else(|| trail.as_ref().map(|trail| trail.at.revision.clone()));
    let trail = trail.filter(|trail| trail.at.node.is_some());
    let (frame, head) = place.surroundings("changelog").await?;
    place.viewer.render(&Changelog {
        picker: Picker::new(
            &refs,
            shown.as_deref().unwrap_or("All branches"),
            format!("{}/changelog?branch=", head.home),
            String::new(),
        ),
        is_filtered: shown.is_some(),
        graph: trail.is_none().then(|| Graph::of(&changesets)),
        entries: refs::labelled(&refs, changesets),
        trail,
        paging,
        frame,
        head,
    })
}

/// Newest first. A name that is no branch's gives the ancestors of what it names.
async fn of_branch(backend: &dyn Backend, name: Option<&str>, paging: &Paging) -> Result<Vec<Changeset>> {
    let mut query = LogQuery { skip: paging.skip(), ..LogQuery::latest(paging.count()) };
    if let Some(revision) = name.map(Revision::parse) {
        let refs = backend.refs().await?;
        let (kind, name) = revision.parts();
        let is_branch = refs.branches.contains_key(name) || refs.closed_branches.contains_key(name);
        if !is_branch || !["rev", "branch"].contains(&kind) {
            let id = revision.find(backend).await?.ok_or_else(|| Error::not_found("branch", name))?;
            let ids: Vec<_> =
                backend.lineage(&id).await?.into_iter().skip(paging.skip()).take(paging.count()).collect();
            return backend.describe(&ids).await;
        }
        query.branch = Some(name.to_owned());
    }
    Ok(backend.log(query).await?.into_iter().rev().collect())
}
