//! Kallithea's addresses under `/_admin` that have no page of their own here, and where they lead.

use axum::Router;
use axum::extract::Path;
use axum::routing::get;

use super::page::Viewer;
use crate::http::url::encode_path;
use crate::state::App;

const MOVED: [(&str, &str); 20] = [
    ("/_admin", "/"),
    ("/_admin/", "/"),
    ("/_admin/repos", "/"),
    ("/_admin/my_account", "/_admin/account"),
    ("/_admin/my_account/{*rest}", "/_admin/account"),
    ("/_admin/register", "/_admin/login"),
    ("/_admin/password_reset", "/_admin/login"),
    ("/_admin/defaults", "/_admin/permissions"),
    ("/_admin/permissions/{*rest}", "/_admin/permissions"),
    ("/_admin/auth", "/_admin/users"),
    ("/_admin/settings", "/_admin/operations"),
    ("/_admin/settings/{*rest}", "/_admin/operations"),
    ("/_admin/settings/hooks", "/_admin/webhooks"),
    ("/_admin/admin", "/_admin/operations"),
    ("/_admin/public_journal_atom", "/_admin/public_journal/atom"),
    ("/_admin/public_journal_rss", "/_admin/public_journal/rss"),
    ("/_admin/repos/new", "/_admin/create_repository"),
    ("/_admin/users_groups", "/_admin/user_groups"),
    ("/_admin/repos_groups", "/_admin/repo_groups"),
    ("/_admin/about", "/_admin/reference"),
];

pub fn routes() -> Router<App> {
    let settings = |viewer: Viewer, Path(name): Path<String>| async move {
        viewer.redirect(&format!("/{}/settings", encode_path(name.trim_end_matches("/edit"))), None)
    };
    let routes = Router::new().route("/_admin/repos/{*name}", get(settings));
    MOVED.into_iter().fold(routes, |routes, (old, new)| {
        routes.route(old, get(move |viewer: Viewer| async move { viewer.redirect(new, None) }))
    })
}
