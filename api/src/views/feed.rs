//! Atom and RSS feeds: a repository's changesets, and the journals of activity.

use askama::Template;
use axum::Extension;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Uri, header};
use axum::response::{IntoResponse, Response};
use repoyard_base::Error;
use repoyard_base::clock::Time;
use repoyard_domain::{Actor, audit};
use repoyard_vcs::LogQuery;

use crate::http::url::{Query, encode_path};
use crate::http::{Client, Presented, Problem, Visit};
use crate::state::App;

const ENTRIES: usize = 20;

struct Feed {
    title: String,
    link: String,
    updated: Time,
    /// Newest first.
    entries: Vec<Entry>,
}

struct Entry {
    id: String,
    title: String,
    link: String,
    author: String,
    date: Time,
    text: String,
}

#[derive(Template)]
#[template(path = "feeds/atom.xml")]
struct Atom<'a> {
    feed: &'a Feed,
}

#[derive(Template)]
#[template(path = "feeds/rss.xml")]
struct Rss<'a> {
    feed: &'a Feed,
}

impl Feed {
    fn respond(&self, format: &str) -> Result<Response, Problem> {
        let (kind, xml) = match format {
            "atom" => ("application/atom+xml; charset=utf-8", Atom { feed: self }.render()),
            "rss" => ("application/rss+xml; charset=utf-8", Rss { feed: self }.render()),
            _ => return Err(Problem::not_found()),
        };
        // XML has no way to write these, escaped or not.
        let is_illegal = |c: char| (c < ' ' && !"\t\n\r".contains(c)) || c == '\u{fffe}' || c == '\u{ffff}';
        let xml = xml.map_err(Error::internal)?.replace(is_illegal, "\u{fffd}");
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CACHE_CONTROL, "private, no-cache"),
            (header::CONTENT_SECURITY_POLICY, "default-src 'none'"),
        ];
        Ok((headers, xml).into_response())
    }
}

pub async fn of_repository(visit: &Visit, format: &str) -> Result<Response, Problem> {
    let repo = &visit.repo;
    let base = &visit.client.base_url;
    let link = format!("{base}/{}", encode_path(&repo.name));
    let changesets = repo.open(&visit.app.yard)?.log(LogQuery::latest(ENTRIES)).await?;
    let entries = changesets.into_iter().rev().map(|changeset| Entry {
        // By the repository's id, so that a rename does not make every entry new.
        id: format!("{base}/_{}/changeset/{}", repo.id, changeset.id),
        title: changeset.summary().to_owned(),
        link: format!("{link}/changeset/{}", changeset.id),
        author: changeset.author,
        date: changeset.date,
        text: changeset.message,
    });
    let entries: Vec<_> = entries.collect();
    let updated = entries.iter().map(|entry| entry.date).max().unwrap_or(repo.created_at);
    Feed { title: format!("{} changesets", repo.name), link, updated, entries }.respond(format)
}

/// What happened to the repositories that the caller follows.
pub async fn journal(
    State(app): State<App>,
    Extension(client): Extension<Client>,
    Path(format): Path<String>,
    headers: HeaderMap,
    uri: Uri,
) -> Result<Response, Problem> {
    let actor = Presented::anywhere(&headers, &Query::of(&uri)).identify(&app, &client).await?.actor;
    if actor.is_anonymous() {
        return Err(Problem::sign_in());
    }
    activity(&app, &client, &actor, audit::Journal::Followed).await?.respond(&format)
}

/// What happened to the repositories that are not private.
pub async fn public_journal(
    State(app): State<App>,
    Extension(client): Extension<Client>,
    Path(format): Path<String>,
    headers: HeaderMap,
    uri: Uri,
) -> Result<Response, Problem> {
    let actor = Presented::anywhere(&headers, &Query::of(&uri)).identify(&app, &client).await?.actor;
    activity(&app, &client, &actor, audit::Journal::Public).await?.respond(&format)
}

async fn activity(app: &App, client: &Client, actor: &Actor, journal: audit::Journal) -> Result<Feed, Problem> {
    let base = &client.base_url;
    let events = audit::activity(&mut app.yard.session(), actor, journal, None, ENTRIES).await?;
    let entries = events.into_iter().map(|event| {
        let author = event.user.unwrap_or_else(|| "Repoyard".to_owned());
        let title = format!("{author}: {} in {}", event.action, event.repo);
        let id = format!("{base}/_admin/journal/{}", event.id);
        let link = format!("{base}/{}", encode_path(&event.repo));
        Entry { id, link, author, date: event.created_at, text: title.clone(), title }
    });
    let entries: Vec<_> = entries.collect();
    let updated = entries.first().map_or_else(Time::now, |entry| entry.date);
    Ok(Feed { title: "Repoyard journal".to_owned(), link: format!("{base}/"), updated, entries })
}
