//! The list of jobs, and one job.

use std::collections::BTreeMap;

use askama::Template;
use axum::extract::Path;
use axum::response::Response;
use repoyard_base::ids::JobId;
use repoyard_domain::directory_sync::{SyncLdap, Synced};
use repoyard_domain::jobs::{self, AttemptError, Filter, Job, State};
use repoyard_domain::kinds::{self, Task};
use repoyard_domain::repos::adoption::Rescan;
use repoyard_domain::{mirror, repos};

use super::page::{Frame, Viewer};
use super::show;
use crate::http::{Problem, url};

const PAGE_ROWS: u32 = 50;

#[derive(Template)]
#[template(path = "jobs.html")]
struct Jobs {
    frame: Frame,
    jobs: Vec<Job>,
    state: String,
    method: String,
    repo: String,
    older: Option<String>,
}

pub async fn list(viewer: Viewer) -> Response {
    let page = async {
        let user = viewer.user()?;
        let mut session = viewer.session();
        let [state, method, repo] = ["state", "method", "repo"].map(|name| viewer.query.filled(name));
        let found = match &repo {
            Some(name) => repos::find(&mut session, user, &name.as_str().into()).await?,
            None => None,
        };
        let filter = Filter {
            state: state.as_deref().map(|state| State::parse("state", state)).transpose()?,
            method: method.as_deref().map(kinds::method_named).transpose()?,
            repo: found.as_ref().map(|repo| repo.id),
            before: viewer.query.number("before").map(JobId),
            limit: PAGE_ROWS + 1,
        };
        let mut jobs =
            if repo.is_some() && found.is_none() { Vec::new() } else { jobs::list(&mut session, user, filter).await? };
        let [state, method, repo] = [state, method, repo].map(Option::unwrap_or_default);
        let has_more = jobs.drain(jobs.len().min(PAGE_ROWS as usize)..).count() > 0;
        let link = |last: &Job| {
            format!(
                "?state={}&method={}&repo={}&before={}",
                url::encode(&state),
                url::encode(&method),
                url::encode(&repo),
                last.id
            )
        };
        let older = jobs.last().filter(|_| has_more).map(link);
        viewer.render(&Jobs { frame: viewer.frame("jobs").await, jobs, state, method, repo, older })
    };
    viewer.respond(page).await
}

#[derive(Template)]
#[template(path = "job.html")]
struct OneJob {
    frame: Frame,
    job: Job,
    errors: Vec<AttemptError>,
    result: Option<String>,
    /// Headed lists of names from the result.
    lists: Vec<(&'static str, Vec<String>)>,
    /// The rescan that this job was a preview of.
    previewed: Option<Rescan>,
}

pub async fn one(viewer: Viewer, Path(id): Path<String>) -> Response {
    let page = async {
        let user = viewer.user()?;
        let mut session = viewer.session();
        let job = jobs::get(&mut session, user, JobId(id.parse().map_err(|_| Problem::not_found())?)).await?;
        let errors =
            jobs::attempt_errors(&mut session, std::slice::from_ref(&job)).await?.remove(&job.id).unwrap_or_default();
        let mut previewed = None;
        let mut lists = match Task::of(&job)? {
            Task::Pull(_) | Task::Create(_) => {
                let pulled = mirror::what_was_pulled(&job)?.unwrap_or_default();
                let missing = pulled.large_files.missing.first.into_iter();
                vec![
                    ("Replaced, with the former tips kept", pulled.replaced),
                    ("Left alone, since work was pushed here", pulled.left_alone),
                    ("Refs that the upstream cannot deliver", pulled.broken),
                    ("Missing large files", missing.map(|one| format!("{}: {}", one.pointer.id, one.reason)).collect()),
                ]
            }
            Task::SyncLdap(_) => sync_lists(job.outcome::<SyncLdap>()?.unwrap_or_default()),
            Task::Rescan(rescan) => {
                let [removed, added] =
                    if rescan.dry_run { ["Would be removed", "Would be added"] } else { ["Removed", "Added"] };
                previewed = Some(rescan).filter(|rescan| rescan.dry_run && job.state == State::Succeeded);
                let report = job.outcome::<Rescan>()?.unwrap_or_default();
                let skipped =
                    report.skipped.iter().map(|skipped| format!("{}: {}", skipped.path, skipped.reason)).collect();
                vec![
                    ("Skipped", skipped),
                    ("Missing", report.missing),
                    (removed, report.removed),
                    (added, report.added),
                ]
            }
            _ => Vec::new(),
        };
        lists.retain(|(_, names)| !names.is_empty());
        viewer.render(&OneJob {
            frame: viewer.frame("jobs").await,
            result: crate::rpc::result_text(&job)?,
            job,
            errors,
            lists,
            previewed,
        })
    };
    viewer.respond(page).await
}

fn sync_lists(synced: Synced) -> Vec<(&'static str, Vec<String>)> {
    let by_group = |users: BTreeMap<String, Vec<String>>| {
        users.into_iter().map(|(group, users)| format!("{group}: {}", users.join(", "))).collect()
    };
    vec![
        ("Users deactivated", synced.deactivated_users),
        ("New users", synced.created_users),
        ("New groups", synced.created_groups),
        ("Groups adopted", synced.adopted_groups),
        ("Joined", by_group(synced.joined)),
        ("Left", by_group(synced.left)),
        ("Skipped", synced.skipped.into_iter().map(|(name, reason)| format!("{name}: {reason}")).collect()),
    ]
}
