//! The web console. Pages read through the domain's functions, and every form is a call of the API.

mod account;
mod actions;
mod chart;
mod jobs;
mod operations;
mod page;
mod reference;
mod repo;
mod repos;
mod show;
mod sign_in;

use axum::Router;
use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};

pub use self::page::{Viewer, explain};
pub use self::repos::group_page;
use crate::http::{Problem, Visit};
use crate::state::App;
use repoyard_base::text::decode_path;

const ASSETS: [(&str, &str, &str); 3] = [
    ("console.css", "text/css; charset=utf-8", include_str!("../../assets/console.css")),
    ("console.js", "text/javascript; charset=utf-8", include_str!("../../assets/console.js")),
    ("icon.svg", "image/svg+xml", include_str!("../../assets/icon.svg")),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route("/", get(repos::top_page))
        .route("/_admin", get(|viewer: Viewer| async move { viewer.redirect("/", None) }))
        .route("/_admin/login", get(sign_in::form).post(sign_in::submit))
        .route("/_admin/logout", post(sign_in::leave))
        .route("/_admin/account", get(account::page))
        .route("/_admin/jobs", get(jobs::list))
        .route("/_admin/jobs/{id}", get(jobs::one))
        .route("/_admin/operations", get(operations::page))
        .route("/_admin/reference", get(reference::page))
        .route("/_admin/do/{method}", post(actions::perform))
        .route("/_admin/assets/{name}", get(asset))
}

/// The pages below a repository's name.
pub async fn repository_page(visit: Visit) -> Result<Response, Problem> {
    let parts: Vec<_> = visit.rest.iter().map(|part| decode_path(part)).collect();
    match parts.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | [""] => repo::repo_page(visit).await,
        ["changeset", ref revision @ ..] => repo::changeset_page(visit, &revision.join("/")).await,
        _ => Err(Problem::not_found()),
    }
}

async fn asset(Path(name): Path<String>) -> Result<Response, Problem> {
    let (_, kind, content) = ASSETS.into_iter().find(|(known, ..)| *known == name).ok_or_else(Problem::not_found)?;
    Ok(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "public, max-age=3600")], content).into_response())
}
