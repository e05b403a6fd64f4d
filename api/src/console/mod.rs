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
pub use self::repo::{changeset_page, repo_page};
pub use self::repos::group_page;
use crate::app::App;
use crate::http::Problem;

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

async fn asset(Path(name): Path<String>) -> Result<Response, Problem> {
    let (_, kind, content) = ASSETS.into_iter().find(|(known, ..)| *known == name).ok_or_else(Problem::not_found)?;
    Ok(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "public, max-age=3600")], content).into_response())
}
