//! The operator's page.

use std::time::Duration;

use askama::Template;
use axum::response::Response;
use repoyard_base::text::shorten;
use repoyard_domain::audit;
use repoyard_domain::jobs::Job;
use repoyard_domain::jobs::overview::{self, Overview};
use repoyard_domain::jobs::workers::{self, Worker};
use repoyard_domain::repos::{self, Repo, trash};
use serde_json::Value;

use super::chart::Chart;
use super::page::{Frame, Viewer};
use super::show;

/// Six hours, in bars of five minutes.
const CHART: (i64, i64) = (72, 5);
const ROWS: usize = 25;

#[derive(Template)]
#[template(path = "operations.html")]
struct Operations {
    frame: Frame,
    queue: Overview,
    failing: Vec<Repo>,
    workers: Vec<(Worker, Vec<Job>)>,
    charts: [Chart; 2],
    trash: Vec<Repo>,
    trash_retention: Duration,
    audit: Vec<audit::Entry>,
    /// How many rows of the first two lists to show.
    rows: usize,
}

pub async fn page(viewer: Viewer) -> Response {
    let page = async {
        let user = viewer.user()?;
        let mut session = viewer.session();
        user.require_admin()?;
        viewer.render(&Operations {
            frame: viewer.frame("operations").await,
            queue: Overview::take(&mut session).await?,
            failing: repos::failing_mirrors(&mut session, user).await?,
            workers: workers::at_work(&mut session).await?,
            charts: Chart::of_queue(&overview::history(&mut session, CHART.0, CHART.1).await?),
            trash: trash::list(&mut session, user).await?,
            trash_retention: viewer.app.yard.settings.trash_retention,
            audit: audit::list(
                &mut session,
                audit::Filter { before: viewer.query.number("before"), limit: ROWS as u32, ..Default::default() },
            )
            .await?,
            rows: if viewer.query.get("all").is_some() { usize::MAX } else { ROWS },
        })
    };
    viewer.respond(page).await
}

/// An audit entry's details on one line, without what other columns show.
fn details(entry: &audit::Entry) -> String {
    let is_news = |value: &Value| !value.is_null() && value.as_str() != entry.repo.as_deref().or(Some(""));
    let members =
        entry.details.0.as_object().into_iter().flatten().filter(|(name, value)| is_news(value) && *name != "outcome");
    let pairs: Vec<_> = members
        .map(|(name, value)| format!("{name}: {}", value.as_str().map_or_else(|| value.to_string(), str::to_owned)))
        .collect();
    shorten(&pairs.join(", "), 160)
}
