//! Request and response bodies: bounded, with back-pressure, and never waiting for good on a silent client.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::http::{HeaderMap, header};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use repoyard_base::{Error, IoContext, Result, blocking};
use repoyard_domain::Staging;
use repoyard_vcs::ByteStream;
use tokio::sync::mpsc;
use tracing::Instrument;

use crate::state::App;

pub const MOST_CALL_BYTES: usize = 1 << 20;
/// So much past a limit is still read, since many clients look at the reply only once they have sent all.
const MOST_DISCARDED_BYTES: usize = 64 << 20;
const SPOOL_BATCH_BYTES: usize = 256 << 10;

struct Upload {
    chunks: BodyDataStream,
    patience: Duration,
}

impl Upload {
    fn new(app: &App, body: Body) -> Self {
        Self { chunks: body.into_data_stream(), patience: app.yard.settings.stall_limit }
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let chunk = tokio::time::timeout(self.patience, self.chunks.try_next()).await;
        chunk.ok().and_then(Result::ok).ok_or_else(|| Error::invalid("body", "the client stopped sending it"))
    }

    async fn discard(mut self, mut most: usize) {
        while let Some(chunk) = self.next().await.ok().flatten().filter(|chunk| chunk.len() < most) {
            most -= chunk.len();
        }
    }
}

fn is_gzip(headers: &HeaderMap) -> Result<bool> {
    match headers.get(header::CONTENT_ENCODING).map(|name| name.as_bytes().to_ascii_lowercase()).as_deref() {
        None | Some(b"identity" | b"utf-8") => Ok(false),
        Some(b"gzip" | b"x-gzip") => Ok(true),
        Some(_) => Err(Error::invalid("Content-Encoding", "only gzip is understood")),
    }
}

/// Reads a whole body into memory. The limit applies before and after decompression.
pub async fn read(app: &App, headers: &HeaderMap, body: Body, limit: usize) -> Result<Bytes> {
    let mut upload = Upload::new(app, body);
    let mut content = Vec::new();
    while let Some(chunk) = upload.next().await? {
        if content.len() + chunk.len() > limit {
            upload.discard(MOST_DISCARDED_BYTES).await;
            return Err(too_large(limit));
        }
        content.extend_from_slice(&chunk);
    }
    if !is_gzip(headers)? {
        return Ok(content.into());
    }
    blocking(move || {
        let mut plain = Vec::new();
        let read = flate2::read::GzDecoder::new(&content[..]).take(limit as u64 + 1).read_to_end(&mut plain);
        if read.map_err(|error| Error::invalid("body", error))? > limit {
            Err(too_large(limit))
        } else {
            Ok(plain.into())
        }
    })
    .await
}

/// Shows each piece of a body to `visit`, and keeps none.
pub async fn inspect(app: &App, body: Body, limit: usize, mut visit: impl FnMut(&[u8])) -> Result<()> {
    let mut upload = Upload::new(app, body);
    let mut length = 0;
    while let Some(chunk) = upload.next().await? {
        length += chunk.len();
        if length > limit {
            return Err(too_large(limit));
        }
        visit(&chunk);
    }
    Ok(())
}

/// A body's pieces as they come.
pub fn pieces(app: &App, body: Body) -> ByteStream {
    let next = |mut upload: Upload| async move { Ok(upload.next().await?.map(|piece| (piece, upload))) };
    stream::try_unfold(Upload::new(app, body), next).boxed()
}

pub fn announced_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

fn too_large(limit: usize) -> Error {
    Error::Limit(format!("the request body is larger than {} MB", limit >> 20))
}

/// Reads and drops a body, so that its sender gets to see a refusal.
pub async fn discard(app: &App, body: Body) {
    Upload::new(app, body).discard(usize::MAX).await;
}

/// As [`discard`], while the refusal is already on its way.
pub fn discard_meanwhile(app: &App, body: Option<Body>) {
    if let Some(body) = body {
        tokio::spawn(Upload::new(app, body).discard(MOST_DISCARDED_BYTES));
    }
}

/// A body of any size, in a file in staging.
pub struct Spooled {
    pub file: File,
    pub length: u64,
    pub staging: Staging,
}

pub async fn spool(app: &App, headers: &HeaderMap, body: Body) -> Result<Spooled> {
    const DOING: &str = "store the push";
    let staging = app.yard.storage.stage().await?;
    let is_gzip = is_gzip(headers)?;
    let path = staging.path("request");
    let (mut file, mut sink) = blocking(move || {
        let file = File::options().read(true).write(true).create_new(true).open(path).doing(DOING)?;
        let writer = file.try_clone().doing(DOING)?;
        let sink: Box<dyn Write + Send> =
            if is_gzip { Box::new(flate2::write::GzDecoder::new(writer)) } else { Box::new(writer) };
        Ok((file, sink))
    })
    .await?;
    let mut upload = Upload::new(app, body);
    let mut is_complete = false;
    while !is_complete {
        let mut batch = Vec::new();
        while batch.len() < SPOOL_BATCH_BYTES && !is_complete {
            upload.next().await?.map_or_else(|| is_complete = true, |chunk| batch.extend_from_slice(&chunk));
        }
        sink = blocking(move || sink.write_all(&batch).and_then(|()| sink.flush()).map(|()| sink).doing(DOING)).await?;
    }
    blocking(move || {
        drop(sink);
        let length = file.stream_position().and_then(|length| file.rewind().map(|()| length)).doing(DOING)?;
        Ok(Spooled { file, length, staging })
    })
    .await
}

/// Sends `first` and then `rest`. If the client leaves or stops reading, the program behind `rest` ends and `slot` is freed.
pub fn send(app: &App, first: Bytes, mut rest: ByteStream, slot: impl Send + 'static) -> Body {
    let (sender, mut receiver) = mpsc::channel(2);
    let patience = 5 * app.yard.settings.stall_limit;
    let pump = async move {
        let _slot = slot;
        loop {
            let next = tokio::select! {
                next = rest.next() => next,
                () = sender.closed() => return,
            };
            if let Some(Err(error)) = &next {
                tracing::warn!("a download broke off: {error}");
            }
            let is_last = !matches!(next, Some(Ok(_)));
            if sender.send_timeout(next, patience).await.is_err() || is_last {
                return;
            }
        }
    };
    tokio::spawn(pump.in_current_span());
    // Only the pump's own word ends the body properly; otherwise a cut-off download would look whole.
    let cut_off = || Some(Err(Error::Busy("the client read too slowly".to_owned())));
    let rest = stream::poll_fn(move |context| receiver.poll_recv(context).map(|next| next.unwrap_or_else(cut_off)));
    Body::from_stream(stream::iter([Ok(first)]).chain(rest))
}
