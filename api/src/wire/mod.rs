//! Clone, pull and push for stock `git` and `hg` clients.

mod git;
mod hg;
mod large;
pub mod lfs;
mod push;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use repoyard_base::Vcs;
use repoyard_domain::access::Level;
use repoyard_domain::audit::{self, Event};
use repoyard_domain::repos::{locks, push_mirrors};
use repoyard_vcs::{Service, VIA_HEADER};
use serde_json::json;

use crate::http::url::Query;
use crate::http::{Problem, Visit};

pub use self::git::{Dialogue, MOST_FETCH_REQUEST_BYTES};

/// What a request is meant for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// Git's or Mercurial's own.
    Vcs,
    Lfs,
}

impl Protocol {
    /// `None` for a view or a page.
    pub fn of(request: &Parts, path: &[Vec<u8>], query: &Query) -> Option<Self> {
        let last = path.last().map(Vec::as_slice).unwrap_or_default();
        let is_own = query.get("cmd").is_some()
            || (last == b"refs" && query.get("service").is_some())
            || (request.method == Method::POST && git::service_named(last).is_some());
        if is_own { Some(Self::Vcs) } else { lfs::is_meant(request, path).then_some(Self::Lfs) }
    }
}

/// Takes the body out of `content` only once the request is authorised.
pub async fn serve(visit: Visit, content: &mut Option<Body>) -> Result<Response, Problem> {
    let own = push_mirrors::token(&visit.app.yard, visit.repo.id);
    if via(&visit).split(' ').any(|token| token == own) {
        return Err(Problem::new(StatusCode::LOOP_DETECTED, "This change came from here"));
    }
    match visit.repo.vcs {
        Vcs::Git => git::serve(visit, content).await,
        Vcs::Hg => hg::serve(visit, content).await,
    }
}

/// Checks the right to the service that will really run, and the repository's lock.
///
/// `hands_out_history` says that this is the request with which a pull takes the lock.
async fn authorize(visit: &Visit, service: Service, hands_out_history: bool) -> Result<(), Problem> {
    let Visit { actor, repo, .. } = visit;
    let unlocked = repo.require_unlocked_for(actor.id);
    if actor.is_anonymous() {
        // Clients name their user only after a 401, and this may be the lock's holder.
        unlocked.map_err(|locked| Problem::new(StatusCode::UNAUTHORIZED, locked))?;
        if service == Service::Push || repo.enable_locking {
            return Err(Problem::sign_in());
        }
        return Ok(repo.require_ready()?);
    }
    repo.require(if service == Service::Push { Level::Write } else { Level::Read })?;
    repo.require_ready().and(unlocked)?;
    if hands_out_history && repo.enable_locking && repo.locked_by.is_none() {
        let mut session = visit.app.yard.session();
        if locks::take_for_pull(&mut session, actor, repo).await? {
            let event = Event {
                action: "lock",
                repo: Some((repo.id, &repo.name)),
                details: json!({"locked": true, "by_pull": true}),
            };
            audit::record(&mut session, actor, event).await?;
        }
        session.commit().await?;
    }
    Ok(())
}

/// The request's headers whose names start with `prefix`.
fn headers_like(visit: &Visit, prefix: &str) -> Vec<(String, String)> {
    let headers = visit.request.headers.iter().filter(|(name, _)| name.as_str().starts_with(prefix));
    headers.filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned()))).collect()
}

/// The push mirrors that a request says its change has been through.
fn via(visit: &Visit) -> &str {
    let chain = visit.request.headers.get(VIA_HEADER).and_then(|chain| chain.to_str().ok()).unwrap_or_default();
    if chain.len() < 1000 && chain.bytes().all(|byte| byte == b' ' || byte.is_ascii_hexdigit()) { chain } else { "" }
}
