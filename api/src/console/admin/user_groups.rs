//! User groups.

use askama::Template;
use axum::extract::Path;
use axum::response::Response;
use repoyard_domain::access::Grantee;
use repoyard_domain::accounts::User;
use repoyard_domain::accounts::user_groups::{self, UserGroup};

use super::{ROWS, Rights, id_in};
use crate::console::page::{Frame, Viewer};
use crate::console::paging::Paging;
use crate::http::Problem;

#[derive(Template)]
#[template(path = "admin/user_groups.html")]
struct Groups {
    frame: Frame,
    groups: Vec<UserGroup>,
    paging: Paging,
}

pub async fn list(viewer: Viewer) -> Response {
    let page = async {
        let mut paging = Paging::of(&viewer.query, ROWS);
        let groups = paging.take(user_groups::list(&mut viewer.session(), viewer.admin()?).await?);
        viewer.render(&Groups { frame: viewer.frame("admin").await, groups, paging })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "admin/user_group.html")]
struct OneGroup {
    frame: Frame,
    group: UserGroup,
    members: Vec<User>,
    paging: Paging,
    rights: Rights,
}

pub async fn one(viewer: Viewer, Path(rest): Path<String>) -> Response {
    let page = async {
        let admin = viewer.admin()?;
        let mut session = viewer.session();
        if rest == "new" {
            return Ok(viewer.redirect("/_admin/user_groups#new", None));
        }
        let group = user_groups::find(&mut session, admin, &id_in(&rest)?).await?.ok_or_else(Problem::not_found)?;
        let mut members = user_groups::members(&mut session, std::slice::from_ref(&group)).await?;
        let mut paging = Paging::of(&viewer.query, ROWS);
        viewer.render(&OneGroup {
            frame: viewer.frame("admin").await,
            members: paging.take(members.remove(&group.id).unwrap_or_default()),
            rights: Rights::load(&mut session, Grantee::Group(group.id)).await?,
            paging,
            group,
        })
    };
    viewer.respond(page).await
}
