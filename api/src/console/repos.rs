//! The repositories that a visitor may read, one group at a time or by search.

use std::collections::BTreeMap;

use askama::Template;
use axum::response::Response;
use repoyard_base::names;
use repoyard_domain::Listing;
use repoyard_domain::access::Level;
use repoyard_domain::repos::groups::{self, RepoGroup};
use repoyard_domain::repos::{self, Repo};

use super::page::{Frame, Viewer};
use super::show;
use crate::http::{Problem, url};
use crate::state::Lane;

const PAGE_ROWS: u32 = 50;

#[derive(Template)]
#[template(path = "repos.html")]
struct Repos {
    frame: Frame,
    /// The path of the group that is shown; empty at the top.
    group: String,
    search: String,
    folders: Vec<(String, Folder)>,
    repos: Vec<Repo>,
    previous: Option<String>,
    next: Option<String>,
    base_url: String,
    may_create: bool,
    /// The group itself, if the visitor may read it.
    own: Option<RepoGroup>,
}

#[derive(Default)]
struct Folder {
    description: String,
    /// At any depth.
    repos: usize,
}

pub async fn top_page(viewer: Viewer) -> Response {
    viewer.respond(group_page(&viewer, "")).await
}

pub async fn group_page(viewer: &Viewer, group: &str) -> Result<Response, Problem> {
    let actor = viewer.actor()?;
    let mut session = viewer.session();
    let search = viewer.query.filled("q");
    let page = viewer.query.number("page").unwrap_or(1u32).clamp(1, 1_000_000);
    let offset = (page - 1) * PAGE_ROWS;
    let mut folders = BTreeMap::<String, Folder>::new();
    // One row more than a page tells whether there is another.
    let mut listing = Listing { name: search.clone(), limit: Some(PAGE_ROWS + 1), offset };
    let mut own = None;
    let repos = if search.is_some() {
        repos::list(&mut session, actor, &listing).await?
    } else {
        let _turn = viewer.app.turn_in(Lane::Others).await?;
        let prefix = if group.is_empty() { String::new() } else { format!("{group}/") };
        let mut id = None;
        for found in groups::list(&mut session, actor).await? {
            if found.name == group {
                id = Some(found.id);
                own = Some(found);
            } else if names::parent(&found.name).unwrap_or_default() == group {
                folders.entry(found.name).or_default().description = found.description;
            }
        }
        // A readable repository shows the folders on its path, even those of hidden groups.
        for (its_group, name) in groups::repo_names(&mut session, actor, None).await? {
            match name.strip_prefix(&prefix).map(|rest| rest.split_once('/')) {
                Some(Some((folder, _))) => folders.entry(format!("{prefix}{folder}")).or_default().repos += 1,
                Some(None) => id = Some(its_group),
                None => {}
            }
        }
        // Folders come first, and repositories fill the rest of the pages.
        listing.offset = offset.saturating_sub(folders.len() as u32);
        match (id, group) {
            (Some(_), _) | (None, "") => repos::in_group(&mut session, actor, id, &listing).await?,
            _ if folders.is_empty() => return settings_of(viewer, group).await,
            _ => Vec::new(),
        }
    };

    let folders: Vec<_> = folders.into_iter().skip(offset as usize).collect();
    let link = |page: u32| {
        format!(
            "?{}page={page}",
            search.as_ref().map(|search| format!("q={}&", url::encode(search))).unwrap_or_default()
        )
    };
    viewer.render(&Repos {
        frame: viewer.frame("repos").await,
        group: group.to_owned(),
        previous: (page > 1).then(|| link(page - 1)),
        next: (folders.len() + repos.len() > PAGE_ROWS as usize).then(|| link(page + 1)),
        search: search.unwrap_or_default(),
        repos: repos.into_iter().take((PAGE_ROWS as usize).saturating_sub(folders.len())).collect(),
        folders: folders.into_iter().take(PAGE_ROWS as usize).collect(),
        base_url: viewer.client.base_url.to_string(),
        may_create: viewer.may_call("create_repo"),
        own,
    })
}

/// `/GROUP/settings` leads to the group's settings, unless something in the group has that name.
async fn settings_of(viewer: &Viewer, path: &str) -> Result<Response, Problem> {
    let name =
        path.strip_suffix("/settings").or(path.strip_suffix("/settings/permissions")).ok_or_else(Problem::not_found)?;
    let group = groups::get(&mut viewer.session(), viewer.actor()?, &name.into()).await?;
    // Here `_1` means a repository, not the group with that id.
    if names::fold(&group.name) != names::fold(name) {
        return Err(Problem::not_found());
    }
    Ok(viewer.redirect(&format!("/_admin/repo_groups/{}/edit", url::encode_path(group.name)), None))
}
