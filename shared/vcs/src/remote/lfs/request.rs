//! One request to an address that an upstream has named. It passes the policy, as does each redirect.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{HeaderMap, Method, Request};
use repoyard_base::{Error, Result, VERSION};
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::timeout;
use url::Url;

use super::batch::Action;
use super::{Meter, Server, broke_off};
use crate::remote::MOST_REDIRECTS;
use crate::remote::http::Exchange;
use crate::remote::refusal::{self, Cause};
use crate::{ByteStream, LargeId, LargeStore, failure};

const MEDIA_TYPE: &str = "application/vnd.git-lfs+json";
/// These describe the connection, and are not the upstream's to set.
const OWN_HEADERS: [HeaderName; 5] =
    [header::HOST, header::CONTENT_LENGTH, header::TRANSFER_ENCODING, header::CONNECTION, header::UPGRADE];

#[derive(Clone, Copy)]
pub(super) enum Payload<'a> {
    Nothing,
    Json(&'a Value),
    File(&'a LargeStore, &'a LargeId, &'a Meter),
}

pub(super) struct Reply {
    exchange: Exchange,
    stall_limit: Duration,
}

impl Reply {
    pub fn status(&self) -> u16 {
        self.exchange.0.status().as_u16()
    }

    pub fn is_absent(&self) -> bool {
        matches!(self.status(), 404 | 410)
    }

    fn redirect(&self) -> Option<&str> {
        let location = self.exchange.0.headers().get(header::LOCATION)?.to_str().ok();
        location.filter(|_| matches!(self.status(), 301..=303 | 307 | 308))
    }

    pub fn content(self) -> ByteStream {
        let next = |mut reply: Self| async move {
            let frame = timeout(reply.stall_limit, reply.exchange.0.body_mut().frame()).await;
            let frame = frame.map_err(|_| failure::stalled(reply.stall_limit))?.transpose();
            let frame = frame.map_err(|cause| broke_off(io::Error::other(cause)))?;
            Ok(frame.map(|frame| (frame.into_data().unwrap_or_default(), reply)))
        };
        stream::try_unfold(self, next).boxed()
    }

    /// The body, or not much more than `most` bytes of it.
    pub async fn start(self, most: usize) -> Result<Vec<u8>> {
        let mut content = self.content();
        let mut start = Vec::new();
        while start.len() < most
            && let Some(piece) = content.try_next().await?
        {
            start.extend_from_slice(&piece);
        }
        Ok(start)
    }
}

impl Payload<'_> {
    /// Adds the headers that describe it.
    async fn open(self, headers: &mut HeaderMap) -> Result<ByteStream> {
        let (kind, length, content) = match self {
            Self::Nothing => return Ok(stream::empty().boxed()),
            Self::Json(value) => {
                headers.insert(header::ACCEPT, HeaderValue::from_static(MEDIA_TYPE));
                let text = Bytes::from(value.to_string());
                (MEDIA_TYPE, text.len() as u64, stream::iter([Ok(text)]).boxed())
            }
            Self::File(store, id, meter) => {
                let file = store.open(id).await?.ok_or_else(|| Error::Busy("the repository was moved".to_owned()))?;
                let meter = meter.clone();
                let size = file.size;
                (
                    "application/octet-stream",
                    size,
                    file.stream().inspect_ok(move |piece| meter.add(piece.len() as u64)).boxed(),
                )
            }
        };
        headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
        headers.insert(header::CONTENT_LENGTH, length.into());
        Ok(content)
    }
}

fn lasting(message: impl ToString) -> Error {
    Error::Upstream { message: message.to_string(), passing: false }
}

impl Server<'_> {
    pub(super) async fn request(&self, method: Method, action: &Action, payload: Payload<'_>) -> Result<Reply> {
        let web_address = |url: Result<Url, _>| {
            let url = url.ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or_else(|| lasting("the upstream names an address for large files that is not HTTP"))
        };
        let first = web_address(Url::parse(&action.href))?;
        let mut url = first.clone();
        for _ in 0..=MOST_REDIRECTS {
            let headers = self.headers_for(&url, Some(action).filter(|_| url.origin() == first.origin()));
            let reply = self.exchange(&method, &url, headers, payload).await?;
            match reply.redirect() {
                Some(location) => url = web_address(url.join(location))?,
                None => return Ok(reply),
            }
        }
        Err(lasting(format!("the upstream redirects more than {MOST_REDIRECTS} times")))
    }

    /// The stored credentials go only to the origin that they were given for.
    fn headers_for(&self, url: &Url, action: Option<&Action>) -> HeaderMap {
        let upstream = &self.checked.upstream;
        let token = upstream.basic_token().filter(|_| url.origin() == upstream.plain_url().origin());
        let agent = ("user-agent", format!("git-lfs/3 (Repoyard {VERSION})"));
        let ours = token.map(|token| ("authorization", format!("Basic {}", token.expose()))).into_iter().chain([agent]);
        let theirs = action.into_iter().flat_map(|action| action.header.iter().flatten());
        let mut headers = HeaderMap::new();
        for (name, value) in ours.chain(theirs.map(|(name, value)| (name.as_str(), value.clone()))) {
            if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
                && !OWN_HEADERS.contains(&name)
            {
                headers.try_insert(name, value).ok();
            }
        }
        headers
    }

    async fn exchange(
        &self,
        method: &Method,
        url: &Url,
        mut headers: HeaderMap,
        payload: Payload<'_>,
    ) -> Result<Reply> {
        let network = self.tools.network();
        let route = network.route_to_upstream(url).await.map_err(|error| match error {
            Error::Invalid { cause, .. } => {
                lasting(format!("the upstream keeps its large files at a forbidden address: {cause}"))
            }
            error => error,
        })?;
        let moved = Arc::new(Notify::new());
        let note = moved.clone();
        let content = payload.open(&mut headers).await?.inspect(move |_| note.notify_one());
        let mut request = Request::new(StreamBody::new(content.map_ok(Frame::data)));
        *request.method_mut() = method.clone();
        *request.headers_mut() = headers;
        let stall_limit = self.transfer.stall_limit;
        let stalled = async { while timeout(stall_limit, moved.notified()).await.is_ok() {} };
        tokio::select! {
            sent = network.send(url, &route, request) => Ok(Reply { exchange: sent.map_err(broke_off)?, stall_limit }),
            () = stalled => Err(failure::stalled(stall_limit)),
        }
    }

    pub(super) async fn require_success(&self, reply: Reply) -> Result<Reply> {
        let status = reply.status();
        if (200..300).contains(&status) {
            return Ok(reply);
        }
        let answer: Value = serde_json::from_slice(&reply.start(4096).await?).unwrap_or_default();
        let words = self.scrub(answer["message"].as_str().unwrap_or_default());
        let message = format!("for large files, {}: {words}", refusal::meaning(status));
        Err(Error::Upstream {
            message: message.trim_end_matches(": ").to_owned(),
            passing: Cause::Status(status).may_pass(),
        })
    }
}
