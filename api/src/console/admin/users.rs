//! Users.

use askama::Template;
use axum::extract::Path;
use axum::response::Response;
use repoyard_domain::access::Grantee;
use repoyard_domain::accounts::keys::{self, ApiKey};
use repoyard_domain::accounts::ssh_keys::{self, SshKey};
use repoyard_domain::accounts::{User, users};

use super::{ROWS, Rights, id_in};
use crate::console::page::{Frame, Viewer};
use crate::console::paging::Paging;
use crate::console::show;

#[derive(Template)]
#[template(path = "admin/users.html")]
struct Users {
    frame: Frame,
    search: String,
    has_directory: bool,
    users: Vec<User>,
    paging: Paging,
}

pub async fn list(viewer: Viewer) -> Response {
    let page = async {
        viewer.admin()?;
        let search = viewer.query.filled("q");
        let mut paging = Paging::of(&viewer.query, ROWS);
        let users = paging.trim(users::list(&mut viewer.session(), &paging.listing(search.clone()), false).await?);
        let has_directory = viewer.app.yard.settings.ldap.is_some();
        viewer.render(&Users {
            has_directory,
            frame: viewer.frame("admin").await,
            search: search.unwrap_or_default(),
            users,
            paging,
        })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "admin/user.html")]
struct OneUser {
    frame: Frame,
    user: User,
    keys: Vec<ApiKey>,
    ssh_keys: Vec<SshKey>,
    rights: Rights,
}

pub async fn one(viewer: Viewer, Path(rest): Path<String>) -> Response {
    let page = async {
        let admin = viewer.admin()?;
        let mut session = viewer.session();
        if rest == "new" {
            return Ok(viewer.redirect("/_admin/users#new", None));
        }
        let user = users::get(&mut session, &id_in(&rest)?).await?;
        if user.require_real().is_err() {
            return Ok(viewer.redirect("/_admin/permissions", None));
        }
        viewer.render(&OneUser {
            frame: viewer.frame("admin").await,
            keys: keys::list(&mut session, admin, user.id).await?,
            ssh_keys: ssh_keys::list(&mut session, user.id).await?,
            rights: Rights::load(&mut session, Grantee::User(user.id)).await?,
            user,
        })
    };
    viewer.respond(page).await
}
