//! Repository groups.

use askama::Template;
use axum::extract::Path;
use axum::response::Response;
use repoyard_base::names;
use repoyard_domain::access::{Level, Scope};
use repoyard_domain::hooks::webhooks::Place;
use repoyard_domain::repos::groups::{self, RepoGroup};

use super::ROWS;
use crate::console::hooks::Webhooks;
use crate::console::members::Grants;
use crate::console::page::{Frame, Viewer};
use crate::console::paging::Paging;
use crate::console::{choices, show};

#[derive(Template)]
#[template(path = "admin/repo_groups.html")]
struct Groups {
    frame: Frame,
    groups: Vec<RepoGroup>,
    paging: Paging,
}

/// Those that the user is an admin of.
pub async fn list(viewer: Viewer) -> Response {
    let page = async {
        let mut paging = Paging::of(&viewer.query, ROWS);
        let all = groups::list(&mut viewer.session(), viewer.user()?).await?;
        let groups = paging.take(all.into_iter().filter(|group| group.level == Level::Admin));
        viewer.render(&Groups { frame: viewer.frame("admin").await, groups, paging })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "admin/repo_group.html")]
struct OneGroup {
    frame: Frame,
    group: RepoGroup,
    parents: Vec<String>,
    /// Unless the dialect keeps them for site admins.
    grants: Option<Grants>,
    webhooks: Webhooks,
}

pub async fn one(viewer: Viewer, Path(rest): Path<String>) -> Response {
    let page = async {
        let user = viewer.user()?;
        if rest == "new" {
            return Ok(viewer.redirect("/_admin/repo_groups#new", None));
        }
        let name = ["/edit", "/edit/permissions", "/edit/advanced"].iter().find_map(|page| rest.strip_suffix(page));
        let group = groups::get(&mut viewer.session(), user, &name.unwrap_or(&rest).into()).await?;
        group.require(Level::Admin)?;
        let grants = Grants::load(&viewer, Scope::RepoGroup, group.id.0, false).await?;
        viewer.render(&OneGroup {
            frame: viewer.frame("admin").await,
            parents: choices::repo_groups(&viewer, Level::Admin).await?,
            grants: viewer.may_call(grants.users.set).then_some(grants),
            webhooks: Webhooks::load(&viewer, user, Place::Group(group.id)).await?,
            group,
        })
    };
    viewer.respond(page).await
}
