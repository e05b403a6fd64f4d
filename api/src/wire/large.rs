//! Moving one large file, the same for both systems.

use axum::body::Body;
use bytes::Bytes;
use repoyard_base::Error;
use repoyard_domain::repos::large_files;
use repoyard_vcs::{ByteStream, LargeFile, LargeId, Pointer, require_allowed_size};

use crate::http::{Problem, Visit, body};

pub fn parse_id(visit: &Visit, text: &str) -> Result<LargeId, Error> {
    LargeId::parse(visit.repo.vcs, text).ok_or_else(|| Error::invalid("oid", "it is not a whole hash in hexadecimal"))
}

/// Takes the body out of `content` only if it may be small enough.
pub async fn receive(visit: &Visit, pointer: Pointer, content: &mut Option<Body>) -> Result<(), Problem> {
    let app = &visit.app;
    let announced = pointer.size.max(body::announced_length(&visit.request.headers));
    require_allowed_size(announced.unwrap_or_default(), app.yard.settings.max_large_file_bytes)?;
    let slot = app.large_file_slot().await?;
    let intake = large_files::new_intake(&app.yard, visit.repo.vcs).await?;
    intake.receive(&pointer, body::pieces(app, content.take().unwrap_or_default())).await?;
    drop(slot);
    // The upload may have taken long enough for the credential to be revoked.
    let actor = visit.presented.identify(app, &visit.client).await?.actor;
    let (yard, repo) = (app.yard.clone(), visit.repo.id);
    Ok(app.to_the_end(async move { large_files::store_upload(&yard, &actor, repo, &intake).await }).await??)
}

/// A file of this repository, and the place among the transfers to send it from.
pub struct Outgoing {
    pub size: u64,
    file: LargeFile,
    slot: tokio::sync::OwnedSemaphorePermit,
}

impl Outgoing {
    pub async fn open(visit: &Visit, id: &LargeId) -> Result<Self, Problem> {
        let slot = visit.app.large_file_slot().await?;
        let file = visit.repo.open(&visit.app.yard)?.large_store().await?.open(id).await?;
        visit.confirm().await?;
        let file = file.ok_or_else(|| Error::not_found("large file", id))?;
        Ok(Self { size: file.size, file, slot })
    }

    pub fn send(self, visit: &Visit, first: Bytes, pick: impl FnOnce(LargeFile) -> ByteStream) -> Body {
        body::send(&visit.app, first, pick(self.file), self.slot)
    }
}
