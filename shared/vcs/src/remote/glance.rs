//! Asks an HTTP upstream for its refs without starting a program. For most pulls, that is all there is to do.
//!
//! Its answer only ever shows that nothing has changed. On anything else, the real tool decides.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, header};
use repoyard_base::VERSION;
use tokio::time::timeout;
use url::Url;

use super::Checked;
use super::http::Exchange;
use super::network::Route;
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

async fn send(tools: &Tools, checked: &Checked, question: &Question) -> Option<Exchange> {
    let upstream = &checked.upstream;
    let url =
        Url::parse(&format!("{}{}", upstream.plain_url(), question.suffix).replace("//info/refs?", "/info/refs?"))
            .ok()?;
    let mut request = Request::get("/")
        .header(header::USER_AGENT, format!("{} (Repoyard {VERSION})", question.client))
        // Without this, Kallithea takes the request for a browser's and redirects it to its sign-in page.
        .header(header::ACCEPT, question.content_type)
        .header(header::CACHE_CONTROL, "no-cache");
    if let Some(token) = upstream.basic_token() {
        request = request.header(header::AUTHORIZATION, format!("Basic {}", token.expose()));
    }
    // The programs try every address, so the others are left to them.
    let route = Route { addresses: vec![checked.first_address()], proxy: None };
    tools.network().send(&url, &route, request.body(Full::<Bytes>::default()).ok()?).await.ok()
}
