//! Folders, files and their annotations.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use repoyard_base::{Error, Result, Vcs, names};
use repoyard_vcs::{Backend, Changeset, Node, STANDINS};

use super::place::{Head, Place};
use super::refs::Picker;
use super::source::{self, Document, Run, Source};
use crate::console::page::Frame;
use crate::console::paging::Paging;
use crate::console::render::markdown::is_markdown;
use crate::console::show;
use crate::http::Problem;
use crate::http::url::encode_path;
use crate::views::{self, Location};

const FOLDER_ROWS: usize = 500;

/// Where in the repository a page is, for `repo/trail.html`.
pub struct Trail {
    pub at: Location,
    pub picker: Picker,
    pub changeset: Changeset,
}

impl Trail {
    /// `page` is where the picker leads.
    pub async fn find(place: &Place, backend: &dyn Backend, parts: &[Vec<u8>], page: &str) -> Result<Self> {
        let opening;
        let parts = if parts.is_empty() {
            opening = [place.opening_revision(backend).await?.into_bytes()];
            &opening
        } else {
            parts
        };
        let mut at = Location::find(place.repo(), backend, parts, |_| true).await?;
        if at.revision.trim().is_empty() {
            at.revision = at.id.to_string();
        }
        let refs = backend.refs().await?;
        let picker = Picker::new(
            &refs,
            &at.revision,
            format!("{}/{page}/", place.home()),
            format!("/{}", encode_path(at.path())),
        );
        let changeset = backend.describe(std::slice::from_ref(&at.id)).await?.pop();
        Ok(Self { changeset: changeset.ok_or_else(|| Error::not_found("revision", &at.id))?, at, picker })
    }

    /// The end of this place's address.
    pub fn here(&self) -> String {
        format!("{}/{}", encode_path(&self.at.revision), encode_path(self.at.path()))
    }

    /// The same, by a hash that never moves.
    pub fn fixed(&self) -> String {
        format!("{}/{}", self.at.id, encode_path(self.at.path()))
    }
}

/// For `repo/folder.html`.
pub struct Folder {
    pub entries: Vec<Node>,
    pub total: usize,
    pub paging: Paging,
    pub readme: Option<Document>,
}

impl Folder {
    pub async fn load(place: &Place, backend: &dyn Backend, at: &Location) -> Result<Self> {
        let below = at.tree.under(at.name()).unwrap_or_default();
        let mut children: Vec<_> =
            below.iter().filter(|node| names::parent(&node.name).unwrap_or_default() == at.name()).collect();
        children.sort_by_key(|node| !node.is_folder);
        // Its files are listed where a checkout has them.
        children.retain(|node| place.repo().vcs == Vcs::Git || !(node.is_folder && node.name == STANDINS));
        let is_readme = |node: &&&Node| {
            !node.is_folder
                && names::leaf(&node.name).split('.').next().is_some_and(|stem| stem.eq_ignore_ascii_case("readme"))
        };
        // `README.md` comes before `README` and before a translation.
        let readme = children.iter().filter(is_readme).min_by_key(|node| (!is_markdown(&node.name), node.name.len()));
        let readme = match readme {
            Some(file) => source::document(place, backend, at, file).await?,
            None => None,
        };
        let mut paging = Paging::of(&place.viewer.query, FOLDER_ROWS);
        Ok(Self {
            total: children.len(),
            entries: paging.take(children).into_iter().cloned().collect(),
            paging,
            readme,
        })
    }
}

#[derive(Template)]
#[template(path = "repo/files.html")]
struct FolderPage {
    frame: Frame,
    head: Head,
    trail: Trail,
    folder: Folder,
}

#[derive(Template)]
#[template(path = "repo/file.html")]
struct FilePage {
    frame: Frame,
    head: Head,
    trail: Trail,
    source: Arc<Source>,
    is_image: bool,
    is_markdown: bool,
    rendered: Option<Document>,
    runs: Option<Arc<Vec<Run>>>,
}

pub async fn page(place: &Place, parts: &[Vec<u8>]) -> Result<Response, Problem> {
    if place.repo().tip.is_none() {
        return Ok(place.redirect(""));
    }
    let backend = place.open()?;
    let trail = Trail::find(place, &*backend, parts, "files").await?;
    let Some(file) = trail.at.node.clone().filter(|node| !node.is_folder) else {
        let folder = Folder::load(place, &*backend, &trail.at).await?;
        let (frame, head) = place.surroundings("code").await?;
        return place.viewer.render(&FolderPage { frame, head, trail, folder });
    };
    let mut page = FilePage::load(place, &*backend, trail).await?;
    if page.is_markdown && place.viewer.query.get("rendered").is_some() {
        page.rendered = source::document(place, &*backend, &page.trail.at, &file).await?;
    }
    place.viewer.render(&page)
}

pub async fn annotation(place: &Place, parts: &[Vec<u8>]) -> Result<Response, Problem> {
    let backend = place.open()?;
    let trail = Trail::find(place, &*backend, parts, "annotate").await?;
    if !trail.at.is_file() {
        return Ok(place.redirect(&format!("/files/{}", trail.here())));
    }
    let mut page = FilePage::load(place, &*backend, trail).await?;
    if let Some(lines) = page.source.lines.as_ref().filter(|_| !page.source.is_large) {
        page.runs = Some(source::annotate(place, &*backend, &page.trail.at, lines.len()).await?);
    }
    place.viewer.render(&page)
}

impl FilePage {
    async fn load(place: &Place, backend: &dyn Backend, trail: Trail) -> Result<Self> {
        let source = source::load(place, backend, &trail.at).await?;
        let (frame, head) = place.surroundings("code").await?;
        let name = trail.at.name();
        Ok(Self {
            frame,
            head,
            source,
            is_image: views::is_image(name),
            is_markdown: is_markdown(name),
            rendered: None,
            runs: None,
            trail,
        })
    }
}
