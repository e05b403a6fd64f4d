//! Diffs, files and archives.

use std::sync::Arc;

use axum::http::{StatusCode, header};
use axum::response::Response;
use futures::{StreamExt, TryStreamExt, stream};
use repoyard_base::{Error, Result, Vcs, names};
use repoyard_vcs::{ArchiveFormat, Backend, ByteStream, Changeset, ChangesetId, DiffQuery, DiffStyle, Range, Revision};

use super::Location;
use super::download::{Download, TEXT};
use crate::http::{Problem, Visit};

const MOST_PATCHES: usize = 1000;
const SVG: &str = "image/svg+xml";
const BINARY: &str = "application/octet-stream";
/// The image types that cannot hold a script.
const IMAGES: [&str; 7] =
    ["image/png", "image/jpeg", "image/gif", "image/webp", "image/avif", "image/bmp", "image/x-icon"];
const ARCHIVES: [(&str, ArchiveFormat, &str); 3] = [
    (".zip", ArchiveFormat::Zip, "application/zip"),
    (".tar.gz", ArchiveFormat::TarGz, "application/x-gzip"),
    (".tar.bz2", ArchiveFormat::TarBz2, "application/x-bzip2"),
];

async fn resolve(visit: &Visit, backend: &dyn Backend, revision: &str) -> Result<ChangesetId> {
    Revision::parse(visit.repo.revision_or_landing(revision)).get(backend).await
}

pub async fn diff(visit: &Visit, revision: &str, style: DiffStyle, as_attachment: bool) -> Result<Response, Problem> {
    let backend = visit.repo.open(&visit.app.yard)?;
    let Some((one, other)) = revision.split_once("...") else {
        let id = resolve(visit, &*backend, revision).await?;
        let download = Download { visit, version: id.to_string(), file_name: Some(format!("{}.diff", id.short())) };
        return download.send(backend.diff(&id, style), |_| (TEXT, as_attachment)).await;
    };
    let one = resolve(visit, &*backend, one).await?;
    let other = resolve(visit, &*backend, other).await?;
    let file_name = Some(format!("{}_{}.diff", one.short(), other.short()));
    let content = async {
        let range = Range::between(&*backend, &one, &other).await?;
        match style {
            DiffStyle::Plain => backend.changes(&DiffQuery::between(range.before, range.end)).await,
            DiffStyle::Patch => patches(visit, range).await,
        }
    };
    Download { visit, version: format!("{one}...{other}"), file_name }.send(content, |_| (TEXT, as_attachment)).await
}

/// One patch after the other, oldest first. As in `git format-patch`, Git's merges have none.
async fn patches(visit: &Visit, range: Range) -> Result<ByteStream> {
    if range.changesets.len() > MOST_PATCHES {
        return Err(Error::Limit(format!("the range has more than {MOST_PATCHES} changesets")));
    }
    let backend: Arc<dyn Backend> = visit.repo.open(&visit.app.yard)?.into();
    let mut changesets = backend.describe(&range.changesets).await?;
    changesets.retain(|changeset| visit.repo.vcs == Vcs::Hg || changeset.parents.len() < 2);
    let patch = move |changeset: Changeset| {
        let backend = backend.clone();
        async move { backend.diff(&changeset.id, DiffStyle::Patch).await }
    };
    Ok(stream::iter(changesets.into_iter().rev()).then(patch).try_flatten().boxed())
}

/// The raw form of a diff that a page shows.
pub async fn raw_changes(visit: &Visit, query: &DiffQuery, as_attachment: bool) -> Result<Response, Problem> {
    let backend = visit.repo.open(&visit.app.yard)?;
    let from = query.from.as_ref().map(ChangesetId::as_str).unwrap_or_default();
    let file_name = Some(format!("{}.diff", query.to.short()));
    let download = Download { visit, version: format!("{from}..{}", query.to), file_name };
    download.send(backend.changes(query), |_| (TEXT, as_attachment)).await
}

/// Whether an `<img>` can show the raw view of a file with this name.
pub fn is_image(name: &str) -> bool {
    mime_guess::from_path(name).first_raw().is_some_and(|kind| kind == SVG || IMAGES.contains(&kind))
}

pub async fn archive(visit: &Visit, target: &str) -> Result<Response, Problem> {
    if !visit.repo.enable_downloads {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "Downloads disabled: set `enable_downloads` on the repository",
        ));
    }
    let found = ARCHIVES
        .into_iter()
        .find_map(|(suffix, format, kind)| Some((target.strip_suffix(suffix)?, suffix, format, kind)));
    let (revision, suffix, format, kind) = found
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "Unknown archive type: use .zip, .tar.gz or .tar.bz2"))?;
    let backend = visit.repo.open(&visit.app.yard)?;
    let id = resolve(visit, &*backend, revision).await?;
    let top_folder = format!("{}-{}", visit.repo.name.replace('/', "_"), id.short());
    let version = match backend.large_store().await?.count().await? {
        0 => id.to_string(),
        large_files => format!("{id}-{large_files}"),
    };
    let download = Download { visit, version, file_name: Some(format!("{top_folder}{suffix}")) };
    download.send(backend.archive(&id, format, &top_folder), |_| (kind, true)).await
}

pub async fn file(visit: &Visit, as_attachment: bool) -> Result<Response, Problem> {
    let backend = visit.repo.open(&visit.app.yard)?;
    let file = Location::find(&visit.repo, &*backend, &visit.rest[1..], Location::is_file).await?;
    let guessed = mime_guess::from_path(file.name()).first_raw();
    // A browser asks so only for an image in a page, where no script runs.
    let is_embedded =
        visit.request.headers.get(header::ACCEPT).is_some_and(|kinds| kinds.as_bytes().starts_with(b"image/"));
    let present = |start: &[u8]| match guessed {
        Some(SVG) if is_embedded => (SVG, as_attachment),
        Some(image) if IMAGES.contains(&image) => (image, as_attachment),
        Some(kind) if as_attachment && !can_run(kind) && kind != "text/plain" => (kind, true),
        _ if start.contains(&0) => (BINARY, true),
        _ => (TEXT, as_attachment),
    };
    let content = file.content(&*backend).await?;
    // A browser may have kept the pointer from a time when the content was not here.
    let version = format!("{}{}", file.id, if content.large_size().is_some() { "-large" } else { "" });
    let download = Download { visit, version, file_name: Some(names::leaf(file.name()).to_owned()) };
    download.send(content.read(&*backend), present).await
}

/// Whether a browser could run this type, or a page load it as a script or style.
fn can_run(kind: &str) -> bool {
    ["html", "/xml", "+xml", "script", "css", "xsl", "wasm"].iter().any(|part| kind.contains(part))
}
