//! Webhooks, their deliveries, and the one showing of a hook's secret.

use askama::Template;
use axum::extract::Path;
use axum::response::Response;
use repoyard_base::Result;
use repoyard_domain::Actor;
use repoyard_domain::hooks::deliveries::{self, Delivery};
use repoyard_domain::hooks::webhooks::{self, Place, Webhook};

use super::page::{Frame, Viewer};
use super::show;
use crate::http::Problem;

const ROWS: u32 = 25;

/// For `webhooks.html`.
pub struct Webhooks {
    pub place: Place,
    /// Each with its latest delivery.
    pub rows: Vec<(Webhook, Option<Delivery>)>,
}

impl Webhooks {
    pub async fn load(viewer: &Viewer, user: &Actor, place: Place) -> Result<Self> {
        let mut session = viewer.session();
        let mut rows = Vec::new();
        for hook in webhooks::list(&mut session, user, place).await? {
            let latest = deliveries::list(&mut session, user, &hook, None, 1).await?.pop();
            rows.push((hook, latest));
        }
        Ok(Self { place, rows })
    }
}

#[derive(Template)]
#[template(path = "admin/site_webhooks.html")]
struct OfSite {
    frame: Frame,
    webhooks: Webhooks,
}

pub async fn of_site(viewer: Viewer) -> Response {
    let page = async {
        let webhooks = Webhooks::load(&viewer, viewer.user()?, Place::Site).await?;
        viewer.render(&OfSite { frame: viewer.frame("admin").await, webhooks })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "deliveries.html")]
struct Deliveries {
    frame: Frame,
    hook: Webhook,
    deliveries: Vec<Delivery>,
    older: Option<i64>,
}

pub async fn deliveries(viewer: Viewer, Path(id): Path<String>) -> Response {
    let page = async {
        let user = viewer.user()?;
        let mut session = viewer.session();
        let hook = webhooks::get(&mut session, user, id.parse().map_err(|_| Problem::not_found())?).await?;
        let deliveries = deliveries::list(&mut session, user, &hook, viewer.query.number("before"), ROWS).await?;
        let older = deliveries.get(ROWS as usize - 1).map(|last| last.id);
        viewer.render(&Deliveries { frame: viewer.frame("").await, hook, deliveries, older })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "secret.html")]
struct NewSecret<'a> {
    frame: Frame,
    secret: &'a str,
    /// A pull hook's.
    url: Option<&'a str>,
    back: String,
}

/// The answer to the form itself, since no later page can have the secret.
pub async fn show_secret(viewer: &Viewer, secret: &str, url: Option<&str>, back: &str) -> Result<Response, Problem> {
    viewer.render(&NewSecret { frame: viewer.frame("").await, secret, url, back: viewer.own_address(back) })
}
