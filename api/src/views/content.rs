//! Diffs, files and archives.

use axum::http::StatusCode;
use axum::response::Response;
use repoyard_base::text::decode_path;
use repoyard_base::{Error, Result, names};
use repoyard_vcs::{ArchiveFormat, Backend, ChangesetId, DiffStyle, Revision};

use super::download::{Download, TEXT};
use crate::http::{Problem, Visit};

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
    let id = resolve(visit, &*backend, revision).await?;
    let download = Download { visit, id: &id, file_name: as_attachment.then(|| format!("{}.diff", id.short())) };
    download.send(backend.diff(&id, style), |_| (TEXT, as_attachment)).await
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
    let download = Download { visit, id: &id, file_name: Some(format!("{top_folder}{suffix}")) };
    download.send(backend.archive(&id, format, &top_folder), |_| (kind, true)).await
}

pub async fn file(visit: &Visit, as_attachment: bool) -> Result<Response, Problem> {
    let backend = visit.repo.open(&visit.app.yard)?;
    let (id, path) = locate(visit, &*backend, &visit.rest[1..]).await?;
    let name = decode_path(&path);
    let guessed = mime_guess::from_path(&name).first_raw();
    let present = |start: &[u8]| match guessed {
        Some(image) if IMAGES.contains(&image) => (image, as_attachment),
        Some(kind) if as_attachment && !can_run(kind) && kind != "text/plain" => (kind, true),
        _ if start.contains(&0) => (BINARY, true),
        _ => (TEXT, as_attachment),
    };
    Download { visit, id: &id, file_name: Some(names::leaf(&name).to_owned()) }
        .send(backend.file(&id, &path), present)
        .await
}

/// Whether a browser could run this type, or a page load it as a script or style.
fn can_run(kind: &str) -> bool {
    ["html", "/xml", "+xml", "script", "css", "xsl", "wasm"].iter().any(|part| kind.contains(part))
}

/// Splits `REV/PATH`. A branch name may have slashes, and the revision may be left out.
async fn locate(visit: &Visit, backend: &dyn Backend, parts: &[Vec<u8>]) -> Result<(ChangesetId, Vec<u8>)> {
    for split in (1..parts.len().min(names::MAX_DEPTH)).chain([0]) {
        let revision = decode_path(&parts[..split].join(&b'/'));
        let path = parts[split..].join(&b'/');
        if let Some(id) = Revision::parse(visit.repo.revision_or_landing(&revision)).find(backend).await?
            && let Some(node) = backend.tree(&id).await?.find(&path).filter(|node| !node.is_folder)
        {
            return Ok((id, node.path().to_vec()));
        }
    }
    Err(Error::not_found("revision or file", decode_path(&parts.join(&b'/'))))
}
