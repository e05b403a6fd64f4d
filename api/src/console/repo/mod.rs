//! The pages below a repository's name, at Kallithea's addresses.

mod changelog;
mod changeset;
mod compare;
mod files;
mod place;
mod refs;
mod related;
mod settings;
mod source;
mod summary;

use std::time::Duration;

use axum::http::StatusCode;
use axum::response::Response;
use repoyard_base::text::decode_path;

use self::place::Place;
use crate::http::url::encode_path;
use crate::http::{Problem, Visit};
use crate::state::Cost;

const DEADLINE: Duration = Duration::from_secs(20);

pub async fn page(visit: Visit) -> Result<Response, Problem> {
    let name = visit.rest.first().map(|part| decode_path(part)).unwrap_or_default();
    let cost = match name.as_str() {
        "annotate" | "changeset" | "compare" | "diff" | "diff-2way" => Cost::Heavy,
        "changelog" if visit.rest.len() > 2 => Cost::Heavy,
        _ => Cost::Light,
    };
    let slot = visit.app.page_slot(cost, &visit.actor).await?;
    visit.confirm().await?;
    let app = visit.app.clone();
    // It keeps its place until its work has ended, even if the client has left.
    let make = async move {
        let _slot = slot;
        let too_slow =
            |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "This page takes too long to make. Ask a clone instead.");
        tokio::time::timeout(DEADLINE, route(&Place::of(visit), &name)).await.map_err(too_slow)?
    };
    app.to_the_end(make).await?
}

async fn route(place: &Place, name: &str) -> Result<Response, Problem> {
    let parts = place.visit.rest.get(1..).unwrap_or_default();
    let rest = parts.join(&b'/');
    let text = decode_path(&rest);
    let elsewhere = |page: &str| Ok(place.redirect(&format!("/{page}/{}", encode_path(&rest))));
    match name {
        "" | "summary" => summary::page(place).await,
        "files" if place.viewer.query.get("annotate").is_none() => files::page(place, parts).await,
        "files" | "annotate" => files::annotation(place, parts).await,
        "changelog" => changelog::page(place, parts).await,
        "changeset" => changeset::page(place, &text).await,
        "compare" => compare::page(place, &text).await,
        "diff" | "diff-2way" => compare::one_path(place, rest).await,
        "refs" => refs::page(place).await,
        "forks" => related::forks(place).await,
        "fork" => related::new_fork(place).await,
        "followers" => related::followers(place).await,
        "statistics" => related::statistics(place).await,
        "settings" => settings::page(place, &text).await,
        // What follows are addresses of the old servers that have no page of their own here.
        "history" | "authors" | "shortlog" => elsewhere("changelog"),
        "edit" | "add" | "delete" | "nodelist" => elsewhere("files"),
        "changelog_details" | "changeset_parents" | "changeset_children" | "changeset-comment" => {
            elsewhere("changeset")
        }
        "branches" | "tags" | "bookmarks" | "refs-data" => Ok(place.redirect("/refs")),
        "repo_creating" | "repo_size" => Ok(place.redirect("")),
        "pull-request" | "search" => {
            Err(Problem::new(StatusCode::NOT_FOUND, "Repoyard has no pull requests and no search in files"))
        }
        _ => Err(Problem::not_found()),
    }
}
