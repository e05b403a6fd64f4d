//! The default permissions, and the rescan.

use askama::Template;
use axum::response::Response;
use repoyard_base::ids::UserId;
use repoyard_domain::access::{Grantee, Level, Scope, defaults};
use repoyard_domain::accounts::{User, users};

use super::Rights;
use crate::console::page::{Frame, Viewer};

#[derive(Template)]
#[template(path = "admin/permissions.html")]
struct Permissions {
    frame: Frame,
    /// Each argument with its label, scope and level.
    levels: Vec<(&'static str, &'static str, Scope, Level)>,
    is_private: bool,
    /// `default`.
    user: User,
    rights: Rights,
}

pub async fn permissions(viewer: Viewer) -> Response {
    let page = async {
        viewer.admin()?;
        let mut session = viewer.session();
        let mut levels = Vec::new();
        for (argument, label, scope) in [
            ("repo_perm", "Repositories", Scope::Repo),
            ("repo_group_perm", "Repository groups", Scope::RepoGroup),
            ("user_group_perm", "User groups", Scope::UserGroup),
        ] {
            levels.push((argument, label, scope, defaults::level(&mut session, scope).await?));
        }
        viewer.render(&Permissions {
            frame: viewer.frame("admin").await,
            levels,
            is_private: defaults::is_private(&mut session).await?,
            user: users::by_id(&mut session, UserId::DEFAULT).await?,
            rights: Rights::load(&mut session, Grantee::User(UserId::DEFAULT)).await?,
        })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "admin/rescan.html")]
struct Rescan {
    frame: Frame,
}

pub async fn rescan(viewer: Viewer) -> Response {
    let page = async {
        viewer.admin()?;
        viewer.render(&Rescan { frame: viewer.frame("admin").await })
    };
    viewer.respond(page).await
}
