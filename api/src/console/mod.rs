//! The web console. Pages read through the domain's functions, and every form is a call of the API.

mod account;
mod actions;
mod admin;
mod chart;
mod choices;
mod hooks;
mod jobs;
mod members;
mod mine;
mod old_addresses;
mod operations;
mod page;
mod paging;
mod reference;
mod render;
mod repo;
mod repos;
mod show;
mod sign_in;

use axum::Router;
use axum::extract::Path;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use repoyard_domain::audit::Journal;

pub use self::page::{Viewer, explain};
pub use self::repo::page as repository_page;
pub use self::repos::group_page;
use crate::http::Problem;
use crate::state::App;

const ASSETS: [(&str, &str, &str); 4] = [
    ("code.css", "text/css; charset=utf-8", include_str!("../../assets/code.css")),
    ("console.css", "text/css; charset=utf-8", include_str!("../../assets/console.css")),
    ("console.js", "text/javascript; charset=utf-8", include_str!("../../assets/console.js")),
    ("icon.svg", "image/svg+xml", include_str!("../../assets/icon.svg")),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route("/", get(repos::top_page))
        .route("/_admin/login", get(sign_in::form).post(sign_in::submit))
        .route("/_admin/logout", post(sign_in::leave).get(account::page))
        .route("/_admin/account", get(account::page))
        .route("/_admin/my_account/repos", get(|viewer| mine::repositories(viewer, "repos")))
        .route("/_admin/my_account/perms", get(|viewer| mine::repositories(viewer, "perms")))
        .route("/_admin/my_account/watched", get(|viewer| mine::repositories(viewer, "watched")))
        .route("/_admin/my_account/deleted", get(|viewer| mine::repositories(viewer, "deleted")))
        .route("/_admin/create_repository", get(mine::new_repository))
        .route("/_admin/journal", get(|viewer| mine::journal(viewer, Journal::Followed)))
        .route("/_admin/public_journal", get(|viewer| mine::journal(viewer, Journal::Public)))
        .route("/_admin/users", get(admin::users::list))
        .route("/_admin/users/{*rest}", get(admin::users::one))
        .route("/_admin/user_groups", get(admin::user_groups::list))
        .route("/_admin/user_groups/{*rest}", get(admin::user_groups::one))
        .route("/_admin/repo_groups", get(admin::repo_groups::list))
        .route("/_admin/repo_groups/{*rest}", get(admin::repo_groups::one))
        .route("/_admin/webhooks", get(hooks::of_site))
        .route("/_admin/webhooks/{id}", get(hooks::deliveries))
        .route("/_admin/permissions", get(admin::site::permissions))
        .route("/_admin/settings/mapping", get(admin::site::rescan))
        .route("/_admin/jobs", get(jobs::list))
        .route("/_admin/jobs/{id}", get(jobs::one))
        .route("/_admin/operations", get(operations::page))
        .route("/_admin/reference", get(reference::page))
        .route("/_admin/do/{method}", post(actions::perform))
        .route("/_admin/assets/{name}", get(asset))
        .merge(old_addresses::routes())
}

/// Keeps crawlers to the first page of each repository.
pub fn robots() -> Response {
    let pages =
        ["annotate", "archive", "changelog", "changeset", "compare", "diff", "files/", "raw", "refs", "settings"];
    let rules: String = pages.iter().map(|page| format!("Disallow: /*/{page}\n")).collect();
    format!("User-agent: *\nDisallow: /*_admin/\n{rules}Crawl-delay: 2\n").into_response()
}

async fn asset(Path(name): Path<String>) -> Result<Response, Problem> {
    let (_, kind, content) = ASSETS.into_iter().find(|(known, ..)| *known == name).ok_or_else(Problem::not_found)?;
    Ok(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "public, max-age=3600")], content).into_response())
}
