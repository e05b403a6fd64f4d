//! Asks an HTTP upstream for its refs without starting a program. For most pulls, that is all there is to do.
//!
//! Its answer only ever shows that nothing has changed. On anything else, the real tool decides.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::{Request, Response, header};
use hyper_util::rt::TokioIo;
use repoyard_base::{VERSION, blocking};
use rustls_platform_verifier::Verifier;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_util::task::AbortOnDropHandle;
use url::Position;

use super::{Checked, Network};
use crate::{Tools, Transfer};

const MOST_BYTES: usize = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Question {
    /// Appended to the upstream's path.
    pub suffix: &'static str,
    /// Some hosts serve their protocol only to what calls itself its client.
    pub client: &'static str,
    pub content_type: &'static str,
}

/// The reply's body, if it came soon, whole and as a success.
pub(crate) async fn glance(tools: &Tools, transfer: Transfer<'_>, question: &Question) -> Option<Bytes> {
    let checked = transfer.source.remote().filter(|checked| checked.upstream.is_http() && checked.proxy.is_none())?;
    let ask = async {
        let (response, _connection) = send(tools, checked, question).await?;
        let kind = response.headers().get(header::CONTENT_TYPE)?;
        if response.status() != 200 || !kind.as_bytes().starts_with(question.content_type.as_bytes()) {
            return None;
        }
        Some(Limited::new(response.into_body(), MOST_BYTES).collect().await.ok()?.to_bytes())
    };
    timeout(transfer.stall_limit.min(PATIENCE), ask).await.ok()?
}

/// A reply's head, and the task that carries its body.
type Exchange = (Response<Incoming>, AbortOnDropHandle<hyper::Result<()>>);

async fn send(tools: &Tools, checked: &Checked, question: &Question) -> Option<Exchange> {
    let upstream = &checked.upstream;
    let url = upstream.plain_url();
    let path = format!("{}{}", url.path(), question.suffix).replace("//info/", "/info/");
    let mut request = Request::get(path)
        .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(header::USER_AGENT, format!("{} (Repoyard {VERSION})", question.client))
        // Without this, Kallithea takes the request for a browser's and redirects it to its sign-in page.
        .header(header::ACCEPT, question.content_type)
        .header(header::CACHE_CONTROL, "no-cache");
    if let Some(token) = upstream.basic_token() {
        request = request.header(header::AUTHORIZATION, format!("Basic {}", token.expose()));
    }
    let request = request.body(Empty::new()).ok()?;

    // The programs try every address, so one that does not answer soon is left to them.
    let connect = TcpStream::connect((checked.first_address(), upstream.port()));
    let stream = timeout(Duration::from_secs(1), connect).await.ok()?.ok()?;
    stream.set_nodelay(true).ok()?;
    if url.scheme() == "http" {
        return exchange(stream, request).await;
    }
    let name = upstream.host().trim_matches(['[', ']']).to_owned().try_into().ok()?;
    exchange(tls(tools.network().own_authorities.clone()).await?.connect(name, stream).await.ok()?, request).await
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Empty<Bytes>>,
) -> Option<Exchange> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.ok()?;
    let connection = AbortOnDropHandle::new(tokio::spawn(connection));
    Some((sender.send_request(request).await.ok()?, connection))
}

async fn tls(own_authorities: Vec<PathBuf>) -> Option<TlsConnector> {
    static CONFIG: OnceLock<Option<Arc<ClientConfig>>> = OnceLock::new();
    let configure = move || {
        let own = Network::read_authorities(&own_authorities).ok()?;
        let provider = CryptoProvider::get_default()?;
        let verifier =
            Verifier::new_with_extra_roots(CertificateDer::pem_slice_iter(&own).flatten(), provider.clone()).ok()?;
        let builder =
            ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions().ok()?;
        Some(Arc::new(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth()))
    };
    // The first call reads the certificates from disk.
    let config = blocking(|| Ok(CONFIG.get_or_init(configure).clone())).await;
    config.ok().flatten().map(TlsConnector::from)
}
