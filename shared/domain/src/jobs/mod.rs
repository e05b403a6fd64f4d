//! The mechanics of the queue: submit, claim, lease and end. They know no kind of job.
//!
//! Rows are the truth; messages only wake workers.

pub mod fitness;
pub mod lease;
pub mod overview;
mod submit;
mod work;
pub mod workers;

use std::collections::HashMap;
use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId, UserId};
use repoyard_base::{Error, Result, word_enum};
use repoyard_store::db::{Conditions, id_list};

pub(crate) use self::submit::{begin_to_end, cancel_for_repos, retry};
pub use self::submit::{cancel, submit};
pub use self::work::Work;
use crate::{Actor, Session, Yard};

/// How often a waiting caller looks for itself, in case the queue's notice is lost.
const WAIT_POLL: Duration = Duration::from_millis(500);

word_enum! {
    pub enum State {
        Queued = "queued",
        Running = "running",
        Succeeded = "succeeded",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

word_column!(State);

impl State {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Queued | Self::Running)
    }
}

record! {
    pub struct Job {
        pub id: JobId = "id",
        pub method: String = "method",
        pub(crate) payload: String = "payload",
        merge_key: Option<String> = "merge_key",
        /// [`RepoId::ROOT`] for a job on the whole root.
        pub repo_id: RepoId = "repo_id",
        /// The repository's name when the job was submitted.
        pub repo_name: Option<String> = "repo_name",
        pub user_id: UserId = "user_id",
        pub user_name: Option<String> = "user_name",
        pub state: State = "state",
        pub attempts: i64 = "attempts",
        failures: i64 = "failures",
        rescues: i64 = "rescues",
        stuck_since: Option<Time> = "stuck_since",
        pub worker: Option<String> = "worker",
        pub phase: Option<String> = "phase",
        pub percent: Option<i64> = "percent",
        outcome: Option<String> = "outcome",
        pub error: Option<String> = "error",
        pub error_code: Option<String> = "error_code",
        pub created_at: Time = "created_at",
        pub started_at: Option<Time> = "started_at",
        pub finished_at: Option<Time> = "finished_at",
    }
}

impl Job {
    /// The error of acting on a job whose kind this release does not know.
    pub fn unknown_kind(&self) -> Error {
        Error::Conflict(format!("job {} is a `{}`, which only a newer Repoyard knows", self.id, self.method))
    }

    /// Its result, once it has succeeded.
    pub fn outcome<W: Work>(&self) -> Result<Option<W::Outcome>> {
        Ok(self.outcome.as_deref().map(serde_json::from_str).transpose()?)
    }
}

record! {
    /// Why one attempt did not finish its job.
    pub struct AttemptError {
        pub attempt: i64 = "attempt",
        pub worker: Option<String> = "worker",
        pub error: String = "error",
        pub created_at: Time = "created_at",
    }
}

#[derive(Default)]
pub struct Filter {
    pub state: Option<State>,
    pub repo: Option<RepoId>,
    pub method: Option<&'static str>,
    pub before: Option<JobId>,
    pub limit: u32,
}

/// Loads one of the actor's jobs; an admin's are all. One on the whole root may name any repository, so only admins see it.
///
/// A job that merges stands for many callers, and so is also open to the admins of its repository.
pub async fn get(session: &mut Session, actor: &Actor, id: JobId) -> Result<Job> {
    let missing = || Error::not_found("job", id);
    let sql = format!("SELECT {} FROM jobs WHERE id = $1", Job::COLUMNS);
    let job: Job = session.optional(&sql, params![id]).await?.ok_or_else(missing)?;
    let is_own = actor.admin || (job.user_id == actor.id && job.repo_id != RepoId::ROOT);
    let administers =
        concat!("SELECT 1 FROM repos r WHERE r.id = $4 AND ", level_sql!("repo_grants", "r", "r.private = 0"), " = 3");
    let is_shared = job.merge_key.is_some() && !actor.is_anonymous();
    if is_own || (is_shared && session.exists(administers, actor.params(params![job.repo_id])).await?) {
        return Ok(job);
    }
    Err(missing())
}

/// A repository's latest jobs of a kind that merges, whoever asked for them. They are for its admins.
pub async fn shared<W: Work>(session: &mut Session, repo: RepoId, limit: u32) -> Result<Vec<Job>> {
    let sql = format!(
        "SELECT {} FROM jobs WHERE repo_id = $1 AND merge_key = $2 ORDER BY id DESC LIMIT {limit}",
        Job::COLUMNS
    );
    session.all(&sql, params![repo, W::METHOD]).await
}

/// Newest first.
pub async fn list(session: &mut Session, actor: &Actor, filter: Filter) -> Result<Vec<Job>> {
    let (conditions, values) = Conditions::default()
        .when("user_id =", (!actor.admin).then_some(actor.id))
        .when("repo_id <>", (!actor.admin).then_some(RepoId::ROOT))
        .when("repo_id =", filter.repo)
        .when("method =", filter.method)
        .when("id <", filter.before)
        .finish();
    // Spelled out, so that the partial indexes apply.
    let state = filter.state.map(|state| format!("AND state = '{}'", state.as_str())).unwrap_or_default();
    let sql =
        format!("SELECT {} FROM jobs WHERE {conditions} {state} ORDER BY id DESC LIMIT {}", Job::COLUMNS, filter.limit);
    session.all(&sql, values).await
}

pub async fn attempt_errors(session: &mut Session, jobs: &[Job]) -> Result<HashMap<JobId, Vec<AttemptError>>> {
    let mut errors: HashMap<_, Vec<_>> = HashMap::new();
    let troubled: Vec<_> =
        jobs.iter().filter(|job| job.attempts > 1 || job.error.is_some()).map(|job| job.id.0).collect();
    if !troubled.is_empty() {
        let sql = format!(
            "SELECT job_id, {} FROM job_errors WHERE job_id IN ({}) ORDER BY attempt",
            AttemptError::COLUMNS,
            id_list(troubled)
        );
        for (job, error) in session.all(&sql, vec![]).await? {
            errors.entry(job).or_default().push(error);
        }
    }
    Ok(errors)
}

/// Returns the job as soon as it has ended, or as it stands when `give_up` completes.
pub async fn wait(yard: &Yard, actor: &Actor, id: JobId, give_up: impl Future<Output = ()>) -> Result<Job> {
    let mut ended = yard.queue.ended();
    let mut give_up = std::pin::pin!(give_up);
    let mut job = get(&mut yard.session(), actor, id).await?;
    let mut is_last_look = false;
    while job.state.is_open() && !is_last_look {
        let notice = async { while ended.recv().await.is_ok_and(|other| other != id) {} };
        tokio::select! {
            () = &mut give_up => is_last_look = true,
            _ = tokio::time::timeout(WAIT_POLL, notice) => {}
        }
        match get(&mut yard.session(), actor, id).await {
            // The job outlasts a database restart, and so does the wait.
            Err(error) if error.is_passing() => {}
            found => job = found?,
        }
    }
    Ok(job)
}

pub(crate) async fn prune(session: &mut Session, before: Time) -> Result<()> {
    let delete = "DELETE FROM jobs WHERE id IN (SELECT id FROM jobs WHERE finished_at < $1 LIMIT 5000)";
    session.record(delete, params![before]).await.map(drop)
}
