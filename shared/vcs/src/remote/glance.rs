//! Asks an HTTP upstream for its refs without starting a program. For most pulls, that is all there is to do.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::{Request, Response, header};
use hyper_util::rt::TokioIo;
use repoyard_base::{Result, VERSION, blocking};
use rustls_platform_verifier::ConfigVerifierExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_util::task::AbortOnDropHandle;
use url::Position;

use super::{Source, Transfer, failure};
use crate::upstream::Checked;

const MOST_BYTES: usize = 16 << 20;

pub(super) struct Question {
    /// Appended to the upstream's path.
    pub suffix: &'static str,
    /// Some hosts serve their protocol only to what calls itself its client.
    pub client: &'static str,
    pub content_type: &'static str,
}

/// The reply's body, or `None` if `git` or `hg` has to find out. A stall or a plain refusal is an error at once.
pub(super) async fn ask(transfer: Transfer<'_>, question: &Question) -> Result<Option<Vec<u8>>> {
    let Source::Remote(checked) = transfer.source else { return Ok(None) };
    let stalled = |_| failure::stalled(transfer.stall_limit);
    let Some((response, _connection)) =
        timeout(transfer.stall_limit, send(checked, question)).await.map_err(stalled)?
    else {
        return Ok(None);
    };
    let (head, mut body) = response.into_parts();
    let has_type = |kind: &str| {
        head.headers.get(header::CONTENT_TYPE).is_some_and(|found| found.as_bytes().starts_with(kind.as_bytes()))
    };
    let is_refusal = matches!(head.status.as_u16(), 300..=399 | 401 | 403 | 404 | 408 | 410 | 429 | 500..);
    if !(is_refusal || (head.status == 200 && has_type(question.content_type))) {
        return Ok(None);
    }
    let mut content = Vec::new();
    while let Some(frame) = timeout(transfer.stall_limit, body.frame()).await.map_err(stalled)? {
        let Some(frame) = frame.ok().filter(|_| content.len() < MOST_BYTES) else { return Ok(None) };
        content.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
    if is_refusal {
        let said = if has_type("text/plain") { String::from_utf8_lossy(&content) } else { "".into() };
        return Err(failure::of_status(head.status.as_u16(), &checked.upstream.scrub(&said)));
    }
    Ok(Some(content))
}

/// A reply's head, and the task that carries its body.
type Exchange = (Response<Incoming>, AbortOnDropHandle<hyper::Result<()>>);

async fn send(checked: &Checked, question: &Question) -> Option<Exchange> {
    let upstream = &checked.upstream;
    let url = Some(checked.upstream.plain_url()).filter(|url| url.scheme().starts_with("http"))?;
    let path = format!("{}{}", url.path(), question.suffix).replace("//info/", "/info/");
    let mut request = Request::get(path)
        .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(header::USER_AGENT, format!("{} (Repoyard {VERSION})", question.client))
        .header(header::CACHE_CONTROL, "no-cache");
    if let Some(token) = upstream.basic_token() {
        request = request.header(header::AUTHORIZATION, format!("Basic {}", token.expose()));
    }
    let request = request.body(Empty::new()).ok()?;

    // The programs try every address, so one that does not answer soon is left to them.
    let connect = TcpStream::connect((checked.first_address(), upstream.port()));
    let stream = timeout(std::time::Duration::from_secs(1), connect).await.ok()?.ok()?;
    stream.set_nodelay(true).ok()?;
    if url.scheme() == "http" {
        return exchange(stream, request).await;
    }
    let name = upstream.host().trim_matches(['[', ']']).to_owned().try_into().ok()?;
    exchange(tls().await?.connect(name, stream).await.ok()?, request).await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Empty<Bytes>>,
) -> Option<Exchange> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.ok()?;
    let connection = AbortOnDropHandle::new(tokio::spawn(connection));
    Some((sender.send_request(request).await.ok()?, connection))
}

async fn tls() -> Option<TlsConnector> {
    static CONFIG: OnceLock<Option<Arc<ClientConfig>>> = OnceLock::new();
    // The first call reads the system's certificates from disk.
    let config =
        blocking(|| Ok(CONFIG.get_or_init(|| ClientConfig::with_platform_verifier().ok().map(Arc::new)).clone())).await;
    config.ok().flatten().map(TlsConnector::from)
}
