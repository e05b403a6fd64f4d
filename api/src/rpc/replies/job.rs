//! Jobs, and their results as the manuals show them.

use std::collections::HashMap;

use repoyard_base::Result;
use repoyard_domain::jobs::{self, Job, Kind, Outcome, State, Work};
use repoyard_domain::mirror::Pulled;
use repoyard_domain::repos::adoption::Report;
use repoyard_domain::repos::trash::Forks;
use repoyard_domain::{Session, repos};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::repo::RepoView;
use super::{Date, Done, Either, Viewer};
use crate::rpc::Failure;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Job")]
pub struct JobView {
    job_id: String,
    /// The method that queued it, or `update_stats` or `repack` for the server's own upkeep.
    method: &'static str,
    /// The repository's name when the job was queued. For a fork, the new one.
    repo: Option<String>,
    /// Null for a job that the server started.
    user: Option<String>,
    /// `queued`, `running`, `succeeded`, `failed` or `cancelled`.
    state: &'static str,
    attempts: i64,
    progress: Progress,
    /// Once it has succeeded, what its method answers with `wait`.
    result: Value,
    /// Why it failed, or why its latest attempt did.
    error: Option<String>,
    error_code: Option<String>,
    /// Every attempt that did not finish it.
    errors: Vec<AttemptError>,
    /// For a pull that succeeded, what it did.
    changes: Option<Changes>,
    worker: Option<String>,
    created_on: Date,
    started_on: Option<Date>,
    finished_on: Option<Date>,
}

#[derive(Serialize, JsonSchema)]
struct Progress {
    phase: String,
    /// Of the phase. It stays 0 in one whose length cannot be told.
    percent: i64,
}

#[derive(Serialize, JsonSchema)]
struct AttemptError {
    attempt: i64,
    worker: Option<String>,
    error: String,
    failed_on: Date,
}

#[derive(Serialize, JsonSchema)]
struct Changes {
    /// How many branches, tags and bookmarks were created, moved or deleted.
    updated: usize,
    /// Refs whose former tips were kept; see `get_kept_tips`.
    replaced: Vec<String>,
    /// Refs that differ from the upstream's because of work pushed here.
    left_alone: Vec<String>,
}

/// The answer of a call that queued a job.
#[derive(Serialize, JsonSchema)]
pub struct Queued {
    #[serde(flatten)]
    pub done: Done,
    /// For `get_job`. Absent if the call needed no job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub job_id: Option<String>,
}

/// The answer of `create_repo` and `fork_repo`.
#[derive(Serialize, JsonSchema)]
pub struct Created {
    #[serde(flatten)]
    queued: Queued,
    /// Always null.
    task: Option<String>,
    repo: Option<RepoView>,
}

impl Created {
    pub fn new(name: &str, source: Option<&str>, repo: Option<RepoView>, job_id: Option<String>) -> Self {
        let msg = source.map_or_else(
            || format!("Created new repository `{name}`"),
            |source| format!("Created fork of `{source}` as `{name}`"),
        );
        Self { queued: Queued { done: Done::new(msg), job_id }, task: None, repo }
    }
}

/// Just the message, or in the Kallithea dialects an object.
pub type RepoMessage = Either<String, AboutRepo>;

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
pub struct AboutRepo {
    pub msg: String,
    pub repository: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Rescanned {
    added: Vec<String>,
    /// In the Kallithea dialects, also those that are missing but were kept.
    removed: Vec<String>,
    /// In the database but not on disk, and kept.
    missing: Vec<String>,
    skipped: Vec<Skipped>,
    dry_run: bool,
}

#[derive(Serialize, JsonSchema)]
struct Skipped {
    path: String,
    reason: String,
}

pub fn deleted(name: &str) -> Done {
    Done::new(format!("Deleted repository `{name}`"))
}

/// How an old server words the failure of this kind of call.
pub fn failed_wording(kind: Kind, name: &str, source: &str) -> String {
    match kind {
        Kind::Pull => format!("Unable to pull changes from `{name}`"),
        Kind::Create => format!("failed to create repository `{name}`"),
        Kind::Fork => format!("failed to fork repository `{source}` as `{name}`"),
        Kind::Delete => format!("failed to delete repository `{name}`"),
        Kind::Rescan => "Error occurred during rescan repositories action".to_owned(),
        Kind::Stats | Kind::Repack => format!("{} failed for `{name}`", kind.as_str()),
    }
}

fn source_name(job: &Job) -> Option<&str> {
    if let Work::Fork { source_name, .. } = &job.work.0 { Some(source_name) } else { None }
}

/// The error of a call that waited for a job that did not succeed.
pub fn failure(job: &Job) -> Failure {
    let wording =
        failed_wording(job.kind, job.repo_name.as_deref().unwrap_or_default(), source_name(job).unwrap_or_default());
    Failure::new(job.error_code.clone().unwrap_or_default(), job.error.clone().unwrap_or_default()).under(wording)
}

/// A finished job's result as one sentence, for people.
pub fn result_text(job: &Job) -> Option<String> {
    let name = job.repo_name.as_deref().unwrap_or_default();
    Some(match &job.outcome.as_ref()?.0 {
        Outcome::Pulled(_) => format!("Pulled from `{name}`"),
        Outcome::Created => Created::new(name, source_name(job), None, None).queued.done.msg,
        Outcome::Deleted { .. } => deleted(name).msg,
        Outcome::Rescanned(Report { added, removed, missing, skipped }) => {
            format!(
                "{} added, {} removed, {} missing, {} skipped",
                added.len(),
                removed.len(),
                missing.len(),
                skipped.len()
            )
        }
        Outcome::Maintained => format!("Finished {} of `{name}`", job.kind.as_str()),
    })
}

/// The result of each job, or null.
pub async fn results(session: &mut Session, viewer: &Viewer<'_>, jobs: &[Job]) -> Result<Vec<Value>> {
    let made = jobs.iter().filter(|job| job.state == State::Succeeded && matches!(job.kind, Kind::Create | Kind::Fork));
    let mut made = repos::by_ids(session, viewer.actor, made.map(|job| job.repo_id).collect()).await?;
    made.retain(|repo| repo.state == repos::State::Ready);
    let mut made: HashMap<_, _> =
        viewer.repos(session, made).await?.into_iter().map(|repo| (repo.repo_id, repo)).collect();
    let result = |job: &Job| {
        let (name, Some(msg)) = (job.repo_name.clone().unwrap_or_default(), result_text(job)) else {
            return Ok(Value::Null);
        };
        Ok(match job.outcome.clone().map(|outcome| outcome.0) {
            Some(Outcome::Pulled(_)) => serde_json::to_value(RepoMessage::pick(
                viewer.dialect.pull_result_is_text,
                msg.clone(),
                AboutRepo { msg, repository: name },
            ))?,
            Some(Outcome::Created) => {
                serde_json::to_value(Created::new(&name, source_name(job), made.remove(&job.repo_id.0), None))?
            }
            Some(Outcome::Rescanned(report)) => serde_json::to_value(rescanned(
                viewer,
                report,
                matches!(job.work.0, Work::Rescan { dry_run: true, .. }),
            ))?,
            Some(Outcome::Deleted { forks }) if viewer.dialect.deletion_counts_forks => {
                let verb =
                    if matches!(job.work.0, Work::Delete { forks: Forks::Detach }) { "Detached" } else { "Deleted" };
                serde_json::to_value(Done::new(format!("{msg} {verb} {forks} forks")))?
            }
            _ => serde_json::to_value(Done::new(msg))?,
        })
    };
    jobs.iter().map(result).collect()
}

fn rescanned(viewer: &Viewer, Report { added, mut removed, missing, skipped }: Report, dry_run: bool) -> Rescanned {
    removed.extend(missing.iter().filter(|_| viewer.dialect.removed_includes_missing).cloned());
    let skipped = skipped.into_iter().map(|skipped| Skipped { path: skipped.path, reason: skipped.reason }).collect();
    Rescanned { added, removed, missing, skipped, dry_run }
}

impl Viewer<'_> {
    pub async fn jobs(&self, session: &mut Session, jobs: Vec<Job>) -> Result<Vec<JobView>> {
        let results = results(session, self, &jobs).await?;
        let mut errors = jobs::attempt_errors(session, &jobs).await?;
        let show = |(job, result): (Job, Value)| JobView {
            job_id: job.id.to_string(),
            method: job.kind.as_str(),
            state: job.state.as_str(),
            attempts: job.attempts,
            progress: Progress {
                phase: job.phase.unwrap_or_else(|| job.state.as_str().to_owned()),
                percent: job.percent.unwrap_or(0),
            },
            result,
            errors: (errors.remove(&job.id).unwrap_or_default().into_iter())
                .map(|error| AttemptError {
                    attempt: error.attempt,
                    worker: error.worker,
                    error: error.error,
                    failed_on: Date(error.created_at),
                })
                .collect(),
            changes: match job.outcome.map(|outcome| outcome.0) {
                Some(Outcome::Pulled(Pulled { updated, replaced, left_alone, .. })) => {
                    Some(Changes { updated, replaced, left_alone })
                }
                _ => None,
            },
            created_on: Date(job.created_at),
            started_on: job.started_at.map(Date),
            finished_on: job.finished_at.map(Date),
            repo: job.repo_name,
            user: job.user_name,
            error: job.error,
            error_code: job.error_code,
            worker: job.worker,
        };
        Ok(jobs.into_iter().zip(results).map(show).collect())
    }

    pub async fn job(&self, session: &mut Session, job: Job) -> Result<JobView> {
        Ok(self.jobs(session, vec![job]).await?.remove(0))
    }
}
