//! Makes a session's requests, without a network in between.

use std::net::SocketAddr;

use axum::Extension;
use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::request::Builder;
use axum::http::{HeaderValue, Method, Request, header};
use axum::response::Response;
use bytes::Bytes;
use futures::{TryStreamExt, stream};
use repoyard_base::{Error, Result};
use serde_json::Value;
use tokio::sync::mpsc;

use super::link::Login;
use super::peer::{Mouth, cut_off};
use crate::http::{Client, Presented, Problem, url};
use crate::routes::repository;
use crate::state::App;

const MOST_WHOLE_BYTES: usize = 256 << 20;

pub struct Requests {
    app: App,
    client: Client,
    key_id: i64,
    path: String,
}

impl Requests {
    /// `listening` is where this process takes HTTP.
    pub fn new(app: &App, login: &Login, path: &str, listening: SocketAddr) -> Self {
        let host = HeaderValue::from_str(&listening.to_string()).map(|host| (header::HOST, host));
        let client = Client::new(&app.yard.settings, login.ip, &host.into_iter().collect());
        Self { app: app.clone(), client, key_id: login.key_id, path: url::encode_path(path) }
    }

    /// `rest` follows the repository's path.
    pub fn to(&self, method: Method, rest: &str) -> Builder {
        Request::builder().method(method).uri(format!("/{}{rest}", self.path)).extension(Presented::SshKey(self.key_id))
    }

    /// A refusal, in either protocol's way, is the error.
    pub async fn make(&self, request: Builder, content: Body) -> Result<Response, Problem> {
        let request = request.body(content).map_err(|cause| Error::invalid("request", cause))?;
        // Boxed, since each caller's future would hold all of a request's state, and their sum overflows the stack.
        let response =
            Box::pin(repository::route(State(self.app.clone()), Extension(self.client.clone()), request)).await;
        let status = response.status();
        if status.is_success() && !has_type(&response, "application/hg-error") {
            return Ok(response);
        }
        let text = whole(response).await?;
        let of_lfs = serde_json::from_slice::<Value>(&text).unwrap_or_default();
        Err(Problem::new(status, of_lfs["message"].as_str().unwrap_or(String::from_utf8_lossy(&text).trim())))
    }

    /// As [`Self::make`], with a body that `fill` sends meanwhile. Unless `fill` succeeds, the body counts as cut off.
    pub async fn upload<F>(&self, request: Builder, fill: impl FnOnce(Sink) -> F) -> Result<Response, Problem>
    where
        F: Future<Output = Result<()>>,
    {
        let (sender, mut receiver) = mpsc::channel(2);
        let pieces = stream::poll_fn(move |context| {
            receiver.poll_recv(context).map(|next| next.unwrap_or(Some(Err(cut_off()))))
        });
        let fill = async move {
            fill(Sink(sender.clone())).await?;
            sender.send(None).await.ok();
            Ok::<_, Error>(())
        };
        let (response, filled) = tokio::join!(self.make(request, Body::from_stream(pieces)), fill);
        filled?;
        response
    }
}

pub struct Sink(mpsc::Sender<Option<Result<Bytes>>>);

impl Sink {
    /// After a refusal nobody takes it, but the client listens only once it has sent all.
    pub async fn put(&self, piece: impl Into<Bytes>) {
        self.0.send(Some(Ok(piece.into()))).await.ok();
    }
}

pub fn has_type(response: &Response, kind: &str) -> bool {
    response.headers().get(header::CONTENT_TYPE).is_some_and(|given| given == kind)
}

fn broke_off(cause: axum::Error) -> Error {
    Error::Conflict(format!("the answer broke off: {cause}"))
}

pub async fn whole(response: Response) -> Result<Bytes> {
    to_bytes(response.into_body(), MOST_WHOLE_BYTES).await.map_err(broke_off)
}

/// Passes an answer on as it comes, without its first `skipped` bytes.
pub async fn relay(response: Response, mut skipped: usize, mouth: &mut Mouth) -> Result<()> {
    let mut pieces = response.into_body().into_data_stream();
    while let Some(piece) = pieces.try_next().await.map_err(broke_off)? {
        mouth.say(piece.get(skipped..).unwrap_or_default()).await?;
        skipped = skipped.saturating_sub(piece.len());
    }
    Ok(())
}
