//! Jobs, and their results as the manuals show them.

use std::collections::{BTreeMap, HashMap};

use repoyard_base::Result;
use repoyard_base::ids::JobId;
use repoyard_domain::directory_sync::{SyncLdap, Synced};
use repoyard_domain::jobs::{self, Job, State, Work};
use repoyard_domain::kinds::Task;
use repoyard_domain::mirror::{self, Pulled};
use repoyard_domain::repos::adoption::{Report, Rescan};
use repoyard_domain::repos::chores::{Maintain, Overhauled};
use repoyard_domain::repos::creation::{Create, Fork};
use repoyard_domain::repos::trash::{Delete, Forks};
use repoyard_domain::{Session, repos};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, to_value};

use super::repo::{MissingLargeFiles, RepoView};
use super::{Date, Done, Either, Viewer};
use crate::rpc::failure::Failure;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Job")]
pub struct JobView {
    job_id: String,
    /// The method that queued it, or `update_stats` or `repack` for the server's own upkeep.
    method: String,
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
    /// For a pull that succeeded, what it did. A new mirror has it only if there are `broken` refs or large files.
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
    /// Refs that the upstream lists but cannot deliver. Ours stay as they were.
    broken: Vec<String>,
    /// How many large files were fetched.
    large_files: usize,
    #[serde(flatten)]
    missing: MissingLargeFiles,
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

impl Queued {
    pub fn new(msg: String, job: JobId) -> Self {
        Self { done: Done::new(msg), job_id: Some(job.to_string()) }
    }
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
    pub fn message(name: &str, source: Option<&str>) -> String {
        match source {
            Some(source) => format!("Created fork of `{source}` as `{name}`"),
            None => format!("Created new repository `{name}`"),
        }
    }

    pub fn new(msg: String, repo: Option<RepoView>, job_id: Option<String>) -> Self {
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

#[derive(Serialize, JsonSchema)]
pub struct Maintenance {
    #[serde(flatten)]
    done: Done,
    /// Whether it was checked, and so found sound.
    verified: bool,
    /// In bytes.
    size_before: i64,
    size_after: i64,
}

#[derive(Serialize, JsonSchema)]
pub struct DirectorySync {
    #[serde(flatten)]
    done: Done,
    dry_run: bool,
    created_users: Vec<String>,
    deactivated_users: Vec<String>,
    created_groups: Vec<String>,
    adopted_groups: Vec<String>,
    /// User names by group.
    joined: BTreeMap<String, Vec<String>>,
    left: BTreeMap<String, Vec<String>>,
    /// Why a user or group was passed over, by name.
    skipped: BTreeMap<String, String>,
}

impl DirectorySync {
    fn new(msg: String, dry_run: bool, synced: Synced) -> Self {
        let Synced { created_users, deactivated_users, created_groups, adopted_groups, joined, left, skipped } = synced;
        Self {
            done: Done::new(msg),
            dry_run,
            created_users,
            deactivated_users,
            created_groups,
            adopted_groups,
            joined,
            left,
            skipped,
        }
    }
}

pub fn deleted(name: &str) -> Done {
    Done::new(format!("Deleted repository `{name}`"))
}

/// How the old servers word the failure of each call that can queue a job.
pub mod failed {
    pub fn pull(name: &str) -> String {
        format!("Unable to pull changes from `{name}`")
    }

    pub fn create(name: &str) -> String {
        format!("failed to create repository `{name}`")
    }

    pub fn fork(name: &str, source: &str) -> String {
        format!("failed to fork repository `{source}` as `{name}`")
    }

    pub fn delete(name: &str) -> String {
        format!("failed to delete repository `{name}`")
    }

    pub fn rescan() -> String {
        "Error occurred during rescan repositories action".to_owned()
    }
}

/// The error of a call that waited for a job that did not succeed.
pub fn failure(job: &Job) -> Result<Failure> {
    let name = job.repo_name.as_deref().unwrap_or_default();
    let wording = match Task::of(job)? {
        Task::Pull(_) => failed::pull(name),
        Task::Create(_) => failed::create(name),
        Task::Fork(fork) => failed::fork(name, &fork.source_name),
        Task::Delete(_) => failed::delete(name),
        Task::Rescan(_) => failed::rescan(),
        Task::SyncLdap(_) => "failed to sync with the directory".to_owned(),
        Task::Maintain(_) | Task::CountStats(_) | Task::Repack(_) | Task::Push(_) | Task::Unknown => {
            format!("{} failed for `{name}`", job.method)
        }
    };
    Ok(Failure::new(job.error_code.clone().unwrap_or_default(), job.error.clone().unwrap_or_default()).under(wording))
}

/// A finished job's result as one sentence, for people.
pub fn result_text(job: &Job) -> Result<Option<String>> {
    if job.state != State::Succeeded {
        return Ok(None);
    }
    let name = job.repo_name.as_deref().unwrap_or_default();
    Ok(Some(match Task::of(job)? {
        Task::Pull(_) => format!("Pulled from `{name}`"),
        Task::Create(_) => Created::message(name, None),
        Task::Fork(fork) => Created::message(name, Some(&fork.source_name)),
        Task::Delete(_) => deleted(name).msg,
        Task::Rescan(_) => {
            let Report { added, removed, missing, skipped } = job.outcome::<Rescan>()?.unwrap_or_default();
            format!(
                "{} added, {} removed, {} missing, {} skipped",
                added.len(),
                removed.len(),
                missing.len(),
                skipped.len()
            )
        }
        Task::Maintain(work) => {
            format!("Finished upkeep of `{name}`{}", if work.verify { ", which is sound" } else { "" })
        }
        Task::SyncLdap(work) if work.dry_run => "Compared with the directory, and changed nothing".to_owned(),
        Task::SyncLdap(_) => "Synced with the directory".to_owned(),
        Task::Push(_) => format!("Pushed `{name}` to its mirrors"),
        Task::CountStats(_) | Task::Repack(_) | Task::Unknown => format!("Finished {} of `{name}`", job.method),
    }))
}

/// The result of each job, or null.
pub async fn results(session: &mut Session, viewer: &Viewer<'_>, jobs: &[Job]) -> Result<Vec<Value>> {
    let made_one = |job: &&Job| job.state == State::Succeeded && [Create::METHOD, Fork::METHOD].contains(&&*job.method);
    let ids = jobs.iter().filter(made_one).map(|job| job.repo_id).collect();
    let mut made = repos::by_ids(session, viewer.actor, ids).await?;
    made.retain(|repo| repo.state == repos::State::Ready);
    let made = viewer.repos(session, made).await?;
    let mut made: HashMap<_, _> = made.into_iter().map(|repo| (repo.repo_id, repo)).collect();
    jobs.iter().map(|job| result(viewer, job, &mut made)).collect()
}

/// `made` holds the repositories that jobs created, by id.
fn result(viewer: &Viewer, job: &Job, made: &mut HashMap<i64, RepoView>) -> Result<Value> {
    let Some(msg) = result_text(job)? else { return Ok(Value::Null) };
    let name = job.repo_name.clone().unwrap_or_default();
    let result = match Task::of(job)? {
        Task::Pull(_) => {
            let about = AboutRepo { msg: msg.clone(), repository: name };
            to_value(RepoMessage::pick(viewer.dialect.pull_result_is_text, msg, about))
        }
        Task::Create(_) | Task::Fork(_) => to_value(Created::new(msg, made.remove(&job.repo_id.0), None)),
        Task::Rescan(rescan) => {
            to_value(rescanned(viewer, job.outcome::<Rescan>()?.unwrap_or_default(), rescan.dry_run))
        }
        Task::Maintain(work) => {
            let Overhauled { size_before, size_after } = job.outcome::<Maintain>()?.unwrap_or_default();
            to_value(Maintenance { done: Done::new(msg), verified: work.verify, size_before, size_after })
        }
        Task::SyncLdap(work) => {
            to_value(DirectorySync::new(msg, work.dry_run, job.outcome::<SyncLdap>()?.unwrap_or_default()))
        }
        Task::Delete(delete) if viewer.dialect.deletion_counts_forks => {
            let verb = if delete.forks == Forks::Detach { "Detached" } else { "Deleted" };
            let forks = job.outcome::<Delete>()?.map_or(0, |deleted| deleted.forks);
            to_value(Done::new(format!("{msg} {verb} {forks} forks")))
        }
        Task::Delete(_) | Task::CountStats(_) | Task::Repack(_) | Task::Push(_) | Task::Unknown => {
            to_value(Done::new(msg))
        }
    };
    Ok(result?)
}

fn changes(job: &Job) -> Result<Option<Changes>> {
    Ok(mirror::what_was_pulled(job)?.map(|Pulled { updated, replaced, left_alone, broken, large_files, .. }| Changes {
        updated,
        replaced,
        left_alone,
        broken,
        large_files: large_files.fetched,
        missing: large_files.missing.into(),
    }))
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
        let show = |(job, result): (Job, Value)| {
            Ok(JobView {
                changes: changes(&job)?,
                job_id: job.id.to_string(),
                method: job.method,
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
                created_on: Date(job.created_at),
                started_on: job.started_at.map(Date),
                finished_on: job.finished_at.map(Date),
                repo: job.repo_name,
                user: job.user_name,
                error: job.error,
                error_code: job.error_code,
                worker: job.worker,
            })
        };
        jobs.into_iter().zip(results).map(show).collect()
    }

    pub async fn job(&self, session: &mut Session, job: Job) -> Result<JobView> {
        Ok(self.jobs(session, vec![job]).await?.remove(0))
    }
}
