//! HTTP requests of our own. They connect only to addresses that were checked, and follow no redirect.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use repoyard_base::addresses::Policy;
use repoyard_base::{Error, Result, VERSION, blocking};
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
use url::{Position, Url};

use super::Network;
use super::network::Route;

const PATIENCE_PER_ADDRESS: Duration = Duration::from_secs(4);
const POST_PATIENCE: Duration = Duration::from_secs(15);
const MOST_ANSWER_BYTES: usize = 2000;

/// A reply's head, and the task that carries its body.
pub(super) type Exchange = (Response<Incoming>, AbortOnDropHandle<hyper::Result<()>>);

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    /// Only its start.
    pub body: Vec<u8>,
}

impl Network {
    /// Applies `policy` to an HTTP address, which came in `argument`. A failed lookup is a passing error.
    pub async fn admit(&self, url: &Url, policy: &Policy, argument: &str) -> Result<()> {
        self.route(url.host_str().unwrap_or_default(), true, policy, argument).await.map(drop)
    }

    /// Credentials in `url` go as HTTP Basic.
    pub async fn post(&self, url: &Url, policy: &Policy, headers: &[(&str, String)], body: Bytes) -> Result<Answer> {
        let route = self.route(url.host_str().unwrap_or_default(), true, policy, "url").await?;
        let mut request = Request::post("/").header(header::USER_AGENT, format!("Repoyard/{VERSION}"));
        request = request.header(header::CONTENT_LENGTH, body.len());
        for (name, value) in headers.iter().chain(&credentials(url).map(|value| ("authorization", value))) {
            request = request.header(*name, value);
        }
        let request = request.body(Full::new(body)).map_err(Error::internal)?;
        let post = async {
            let (response, _connection) = self.send(url, &route, request).await?;
            let (head, mut rest) = response.into_parts();
            let mut body = Vec::new();
            while body.len() < MOST_ANSWER_BYTES
                && let Some(Ok(frame)) = rest.frame().await
            {
                body.extend(frame.into_data().unwrap_or_default().into_iter().take(MOST_ANSWER_BYTES));
            }
            Ok(Answer { status: head.status.as_u16(), headers: head.headers, body })
        };
        let silent = |_| Err(io::Error::other(format!("no answer came within {} s", POST_PATIENCE.as_secs())));
        let answer = timeout(POST_PATIENCE, post).await.unwrap_or_else(silent);
        answer.map_err(|error| Error::Upstream { message: error.to_string(), passing: true })
    }

    /// Sets the request's target and host from `url`.
    pub(super) async fn send(
        &self,
        url: &Url,
        route: &Route,
        mut request: Request<impl Outgoing>,
    ) -> io::Result<Exchange> {
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let path = &url[Position::BeforePath..Position::AfterQuery];
        let port = url.port_or_known_default().unwrap_or_default();
        request.headers_mut().insert(header::HOST, HeaderValue::from_str(host).map_err(io::Error::other)?);
        *request.uri_mut() = path.parse().map_err(io::Error::other)?;
        let Some(proxy) = &route.proxy else {
            let stream =
                connect(route.addresses.iter().map(|address| SocketAddr::new(*address, port)).collect()).await?;
            return self.exchange_on(stream, url, request).await;
        };

        let proxy = Url::parse(proxy.expose()).map_err(io::Error::other)?;
        let proxy_host = proxy.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let stream = TcpStream::connect((proxy_host, proxy.port_or_known_default().unwrap_or_default())).await?;
        let login = credentials(&proxy).and_then(|login| Some((header::PROXY_AUTHORIZATION, login.parse().ok()?)));
        if url.scheme() == "http" {
            *request.uri_mut() = format!("http://{host}{path}").parse().map_err(io::Error::other)?;
            request.headers_mut().extend(login);
            return exchange(stream, request).await;
        }
        let target = format!("{}:{port}", url.host_str().unwrap_or_default());
        let mut tunnel = Request::connect(&target)
            .header(header::HOST, &target)
            .body(Full::<Bytes>::default())
            .map_err(io::Error::other)?;
        tunnel.headers_mut().extend(login);
        let (response, _connection) = exchange(stream, tunnel).await?;
        if !response.status().is_success() {
            return Err(io::Error::other(format!("the proxy answered HTTP {}", response.status().as_u16())));
        }
        let tunnel = hyper::upgrade::on(response).await.map_err(io::Error::other)?;
        self.exchange_on(TokioIo::new(tunnel), url, request).await
    }

    async fn exchange_on(
        &self,
        stream: impl Stream,
        url: &Url,
        request: Request<impl Outgoing>,
    ) -> io::Result<Exchange> {
        if url.scheme() == "http" {
            return exchange(stream, request).await;
        }
        let name = url
            .host_str()
            .unwrap_or_default()
            .trim_matches(['[', ']'])
            .to_owned()
            .try_into()
            .map_err(io::Error::other)?;
        let tls = tls(self.own_authorities.clone())
            .await
            .ok_or_else(|| io::Error::other("the certificate authorities cannot be read"))?;
        exchange(tls.connect(name, stream).await?, request).await
    }
}

type AnyError = Box<dyn std::error::Error + Send + Sync>;

pub(super) trait Outgoing: Body<Data = Bytes, Error: Into<AnyError>> + Send + 'static {}
impl<T: Body<Data = Bytes, Error: Into<AnyError>> + Send + 'static> Outgoing for T {}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

fn credentials(url: &Url) -> Option<String> {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    (pair != ":").then(|| format!("Basic {}", STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>())))
}

async fn connect(mut addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    // IPv4 is the likelier to be reachable.
    addresses.sort_by_key(SocketAddr::is_ipv6);
    let mut last = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        last = timeout(PATIENCE_PER_ADDRESS, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into()));
        if let Ok(stream) = &last {
            stream.set_nodelay(true)?;
            break;
        }
    }
    last
}

async fn exchange(stream: impl Stream, request: Request<impl Outgoing>) -> io::Result<Exchange> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    let connection = AbortOnDropHandle::new(tokio::spawn(connection.with_upgrades()));
    Ok((sender.send_request(request).await.map_err(io::Error::other)?, connection))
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
