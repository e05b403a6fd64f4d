//! Every path that is not one of our own names a repository or a group. This finds out which, and what is wanted of it.

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use repoyard_domain::accounts::auth::Identity;
use repoyard_domain::repos;

use crate::http::url::{self, Query};
use crate::http::{Client, Presented, Problem, Visit, body};
use crate::state::App;
use crate::wire::lfs::{self, Ticket};
use crate::wire::{self, Protocol};
use crate::{console, views};

pub async fn route(State(app): State<App>, Extension(mut client): Extension<Client>, request: Request) -> Response {
    let (request, content) = request.into_parts();
    let parts = url::path_parts(&request.uri);
    let query = Query::of(&request.uri);
    let mut content = Some(content);
    let protocol = Protocol::of(&request, &parts, &query);
    let is_wire = protocol.is_some();
    // Not a route, so that a repository of that name can still be cloned.
    if request.uri.path() == "/robots.txt" && !is_wire {
        return console::robots();
    }
    // A browser's sign-in at the proxy goes along with requests from other sites, as a cookie does.
    if is_wire && ["origin", "sec-fetch-site"].iter().any(|name| request.headers.contains_key(*name)) {
        client.vouched = None;
    }
    let accept = request.headers.get(header::ACCEPT).and_then(|accept| accept.to_str().ok());
    let for_browser = (!is_wire && accept.is_some_and(|accept| accept.contains("text/html")))
        .then(|| (request.headers.clone(), request.uri.clone()));

    match serve(&app, &client, request, (parts, query, protocol), &mut content).await {
        Ok(response) => response,
        Err(problem) if protocol == Some(Protocol::Lfs) => {
            body::discard_meanwhile(&app, content);
            lfs::explain(problem)
        }
        Err(problem) => {
            // Mercurial sends a whole push before it reads the 401 that asks for its password.
            if let Some(content) = content.filter(|_| is_wire) {
                body::discard(&app, content).await;
            }
            match for_browser {
                Some((headers, uri)) => console::explain(&app, &client, &headers, &uri, problem).await,
                None => problem.into_response(),
            }
        }
    }
}

async fn serve(
    app: &App,
    client: &Client,
    request: Parts,
    target: (Vec<Vec<u8>>, Query, Option<Protocol>),
    content: &mut Option<Body>,
) -> Result<Response, Problem> {
    let (mut parts, query, protocol) = target;
    let is_wire = protocol.is_some();
    if !is_wire && request.method != Method::GET && request.method != Method::HEAD {
        return Err(Problem::not_found());
    }
    // Only code in this process can put an extension on a request.
    let by_ssh = request.extensions.get::<Presented>().cloned();
    let ticket = match protocol {
        Some(Protocol::Lfs) => Ticket::in_header(&app.yard.vault, &request.headers)?,
        _ => None,
    };
    let relayed = by_ssh.or(ticket.map(|ticket| ticket.holder));
    // A cookie goes along with requests from other sites too, and so must not be able to push or take a lock.
    let presented = match is_wire {
        true => relayed.or_else(|| Presented::in_header(&request.headers)).unwrap_or(Presented::Nothing),
        false => Presented::anywhere(&request.headers, &query),
    };
    let Identity { actor, version, .. } = presented.identify(app, client).await?;
    let names: Vec<_> = parts.iter().map(|part| String::from_utf8_lossy(part).into_owned()).collect();
    let app = app.clone();
    let client = client.clone();

    // What is private and what is missing get the same answer.
    let absent = || {
        if actor.is_anonymous() {
            Problem::sign_in()
        } else {
            Problem::new(StatusCode::NOT_FOUND, "No such repository")
        }
    };
    let Some((repo, name_length)) = repos::at_path(&mut app.yard.session(), &actor, &names).await? else {
        if is_wire || matches!(presented, Presented::QueryKey(_)) {
            return Err(absent());
        }
        let viewer = console::Viewer::new(app, client, Some(actor.clone()), &request.headers, &request.uri);
        let page = console::group_page(&viewer, &names.join("/")).await;
        return page.map_err(|problem| if problem.status == StatusCode::NOT_FOUND { absent() } else { problem });
    };
    let visit = Visit {
        rest: parts.split_off(name_length.min(parts.len())),
        app,
        client,
        request,
        query,
        presented,
        actor,
        repo,
        generation: version.generation,
    };
    let backend = visit.repo.open(&visit.app.yard);
    let served = visit_repository(visit, protocol, content).await;
    let status = served.as_ref().map_or_else(|problem| problem.status, Response::status);
    if let (StatusCode::INTERNAL_SERVER_ERROR, Ok(backend)) = (status, backend)
        && let Err(cause) = backend.check().await
    {
        return Err(Problem::new(StatusCode::CONFLICT, format!("This repository cannot be served: {cause}")));
    }
    served
}

async fn visit_repository(
    visit: Visit,
    protocol: Option<Protocol>,
    content: &mut Option<Body>,
) -> Result<Response, Problem> {
    match protocol {
        Some(Protocol::Vcs) => Box::pin(wire::serve(visit, content)).await,
        Some(Protocol::Lfs) => Box::pin(lfs::serve(visit, content)).await,
        None => match views::serve(&visit).await? {
            Some(response) => Ok(response),
            None => console::repository_page(visit).await,
        },
    }
}
