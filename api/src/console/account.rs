//! One's own keys and password.

use askama::Template;
use axum::response::Response;
use repoyard_base::Result;
use repoyard_base::secrets::Secret;
use repoyard_domain::accounts::keys::{self, ApiKey};
use repoyard_domain::accounts::ssh_keys::{self, SshKey};
use repoyard_domain::accounts::{User, users};

use super::page::{Frame, Viewer};
use super::show;

#[derive(Template)]
#[template(path = "account.html")]
struct Account {
    frame: Frame,
    user: User,
    keys: Vec<(ApiKey, Secret)>,
    ssh_keys: Vec<SshKey>,
    /// Whether the sign-in was made with a key that expires.
    is_expiring: bool,
    signs_in_by_directory: bool,
}

pub async fn page(viewer: Viewer) -> Response {
    let page = async {
        let actor = viewer.user()?;
        let mut session = viewer.session();
        let with_secret = |key: ApiKey| key.secret(&viewer.app.yard.vault).map(|secret| (key, secret));
        let keys =
            keys::list(&mut session, actor, actor.id).await?.into_iter().map(with_secret).collect::<Result<_>>()?;
        let user = users::by_id(&mut session, actor.id).await?;
        viewer.render(&Account {
            frame: viewer.frame("account").await,
            signs_in_by_directory: user.signs_in_by_directory(&viewer.app.yard.settings),
            user,
            keys,
            ssh_keys: ssh_keys::list(&mut session, actor.id).await?,
            is_expiring: actor.expiring_key().is_some(),
        })
    };
    viewer.respond(page).await
}
