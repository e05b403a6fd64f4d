//! Holding a call until its job has ended.

use std::time::Instant;

use futures::FutureExt;
use repoyard_base::ids::JobId;
use repoyard_domain::Actor;
use repoyard_domain::jobs::{self, Job, State};
use tokio::time::timeout;

use super::arguments::Wait;
use super::failure::Outcome;
use crate::state::App;

/// Returns the job when it has ended, the wait is over, or the server has to stop.
pub async fn wait_for(app: &App, actor: &Actor, job: JobId, wait: Wait) -> Outcome<Job> {
    let limit = wait.0.unwrap_or_default();
    let started = Instant::now();
    let found = jobs::wait(&app.yard, actor, job, timeout(limit, app.stop.cancelled()).map(drop)).await?;
    if found.state != State::Running || !app.stop.is_cancelled() {
        return Ok(found);
    }
    // A job that is running may still end while the server drains.
    Ok(jobs::wait(&app.yard, actor, job, timeout(limit.saturating_sub(started.elapsed()), app.drained()).map(drop))
        .await?)
}
