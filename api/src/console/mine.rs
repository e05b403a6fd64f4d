//! A user's own repositories, making a new one, and the journals.

use askama::Template;
use axum::response::Response;
use repoyard_domain::access::{Level, defaults};
use repoyard_domain::audit::{self, Activity, Journal};
use repoyard_domain::repos::{self, Repo, Tie, groups, trash};

use super::page::{Frame, Viewer};
use super::paging::Paging;
use super::{choices, show};
use crate::http::Problem;

const ROWS: usize = 50;

#[derive(Template)]
#[template(path = "mine.html")]
struct Mine {
    frame: Frame,
    list: &'static str,
    repos: Vec<Repo>,
    paging: Paging,
}

/// `list` is the last part of the address.
pub async fn repositories(viewer: Viewer, list: &'static str) -> Response {
    let page = async {
        let user = viewer.user()?;
        let mut session = viewer.session();
        let mut paging = Paging::of(&viewer.query, ROWS);
        let tie = match list {
            "repos" => Some(Tie::Owned),
            "perms" => Some(Tie::Shared),
            "watched" => Some(Tie::Followed),
            _ => None,
        };
        let repos = match tie {
            Some(tie) => paging.trim(repos::tied(&mut session, user, tie, &paging.listing(None)).await?),
            None => paging.take(trash::list(&mut session, user).await?),
        };
        viewer.render(&Mine { frame: viewer.frame("mine").await, list, repos, paging })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "new_repo.html")]
struct NewRepo {
    frame: Frame,
    /// What the name starts with.
    start: String,
    groups: Vec<String>,
    is_private: bool,
}

pub async fn new_repository(viewer: Viewer) -> Response {
    let page = async {
        let user = viewer.user()?;
        let mut session = viewer.session();
        let start = match viewer.query.number("parent_group") {
            Some(id) => format!("{}/", groups::get(&mut session, user, &repoyard_base::names::Ref::Id(id)).await?.name),
            None => String::new(),
        };
        let groups = choices::repo_groups(&viewer, Level::Write).await?;
        viewer.render(&NewRepo {
            frame: viewer.frame("repos").await,
            start,
            groups,
            is_private: defaults::is_private(&mut session).await?,
        })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "journal.html")]
struct JournalPage {
    frame: Frame,
    /// The last part of the address.
    list: &'static str,
    entries: Vec<Activity>,
    older: Option<i64>,
}

pub async fn journal(viewer: Viewer, journal: Journal) -> Response {
    let page = async {
        let (actor, list) = match journal {
            Journal::Followed => (viewer.user()?, "journal"),
            Journal::Public => (viewer.actor()?, "public_journal"),
        };
        let entries =
            audit::activity(&mut viewer.session(), actor, journal, viewer.query.number("before"), ROWS).await?;
        let older = entries.get(ROWS - 1).map(|last| last.id);
        Ok::<_, Problem>(JournalPage { frame: viewer.frame("mine").await, list, entries, older })
    };
    viewer.respond(async { viewer.render(&page.await?) }).await
}

fn deed(action: &str) -> &'static str {
    match action {
        "push" => "pushed to",
        "pull" | "pull_mirror" => "pulled into",
        "create_repo" => "created",
        "fork_repo" => "made the fork",
        "restore_repo" => "restored",
        _ => "changed",
    }
}
