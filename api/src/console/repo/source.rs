//! A file's content for a page. A changeset's hash fixes it, so what was slow to make is kept.

use std::sync::{Arc, LazyLock};

use repoyard_base::cache::Cache;
use repoyard_base::ids::RepoId;
use repoyard_base::{Result, blocking, names};
use repoyard_vcs::{Backend, Changeset, ChangesetId, Content, Node};

use super::place::Place;
use crate::console::render::markdown::{self, Links};
use crate::console::render::text::{self, Text};
use crate::console::render::{colours, start_of};
use crate::http::url::encode_path;
use crate::views::Location;

type Key = (RepoId, ChangesetId, Vec<u8>);

static SOURCES: LazyLock<Cache<Key, Arc<Source>>> = LazyLock::new(|| Cache::with_megabytes(8));
static ANNOTATIONS: LazyLock<Cache<Key, Arc<Vec<Run>>>> = LazyLock::new(|| Cache::with_megabytes(4));

pub struct Source {
    /// HTML. `None` for a binary file.
    pub lines: Option<Vec<String>>,
    /// `None` if it is too large to be read whole.
    pub size: Option<u64>,
    pub notes: Vec<String>,
    /// History has only its pointer, so its lines cannot be annotated.
    pub is_large: bool,
}

/// Lines in a row that one changeset made.
pub struct Run {
    pub changeset: Changeset,
    /// From 0.
    pub lines: std::ops::Range<usize>,
}

fn key(place: &Place, file: &Location) -> Key {
    (place.repo().id, file.id.clone(), file.path().to_vec())
}

pub async fn load(place: &Place, backend: &dyn Backend, file: &Location) -> Result<Arc<Source>> {
    if let Some(source) = SOURCES.get(&key(place, file)) {
        return Ok(source);
    }
    let content = file.content(backend).await?;
    let (large_size, is_missing) = (content.large_size(), content.is_missing);
    let (bytes, is_cut) = start_of(content.read(backend).await?, text::MOST_BYTES).await?;
    let name = names::leaf(file.name()).to_owned();
    let mut source = blocking(move || Ok(colour(&name, &bytes, is_cut))).await?;
    source.size = large_size.or(source.size);
    source.is_large = large_size.is_some() || is_missing;
    if is_missing {
        source.notes.push("This is the pointer to a large file, whose content is not on this server.".to_owned());
        return Ok(Arc::new(source));
    }
    let source = Arc::new(source);
    SOURCES.insert(key(place, file), source.clone(), source.lines.iter().flatten().map(|line| line.len() + 40).sum());
    Ok(source)
}

fn colour(name: &str, bytes: &[u8], is_cut: bool) -> Source {
    let size = (!is_cut).then_some(bytes.len() as u64);
    let Some(Text { lines, mut notes }) = Text::of(bytes, is_cut) else {
        return Source { lines: None, size, notes: Vec::new(), is_large: false };
    };
    let coloured = colours::colour(name, &lines);
    notes.extend(coloured.plain_from.map(|line| format!("Colours are left out from line {line} on.")));
    Source { lines: Some(coloured.lines), size, notes, is_large: false }
}

/// For the first `count` lines.
pub async fn annotate(place: &Place, backend: &dyn Backend, file: &Location, count: usize) -> Result<Arc<Vec<Run>>> {
    if let Some(runs) = ANNOTATIONS.get(&key(place, file)) {
        return Ok(runs);
    }
    let mut origins = backend.annotate(&file.id, file.path()).await?;
    origins.truncate(count);
    let ids: Vec<_> = origins.chunk_by(PartialEq::eq).map(|run| run[0].clone()).collect();
    let mut runs: Vec<Run> = Vec::new();
    for (mut changeset, run) in backend.describe(&ids).await?.into_iter().zip(origins.chunk_by(PartialEq::eq)) {
        let start = runs.last().map_or(0, |last| last.lines.end);
        changeset.message = repoyard_base::text::shorten(changeset.summary(), 100);
        runs.push(Run { changeset, lines: start..start + run.len() });
    }
    let runs = Arc::new(runs);
    ANNOTATIONS.insert(key(place, file), runs.clone(), 500 * runs.len());
    Ok(runs)
}

/// A README, or another file that is read rather than studied.
pub struct Document {
    pub name: String,
    /// Safe HTML if `is_html`, else text.
    pub content: String,
    pub is_html: bool,
    pub is_cut: bool,
}

/// `None` for a binary file.
pub async fn document(place: &Place, backend: &dyn Backend, at: &Location, file: &Node) -> Result<Option<Document>> {
    let content = Content::find(backend, &at.id, file).await?;
    let (bytes, is_cut) = start_of(content.read(backend).await?, text::MOST_BYTES / 2).await?;
    let links = Links {
        pages: format!("{}/files/{}", place.home(), encode_path(&at.revision)),
        raw: format!("{}/raw/{}", place.home(), at.id),
        folder: encode_path(names::parent(&file.name).unwrap_or_default()),
    };
    let name = file.name.clone();
    blocking(move || {
        let Some((text, _)) = text::decode(&bytes) else { return Ok(None) };
        let html = markdown::is_markdown(&name).then(|| markdown::render(&text, links)).flatten();
        Ok(Some(Document { name, is_html: html.is_some(), content: html.unwrap_or(text), is_cut }))
    })
    .await
}
