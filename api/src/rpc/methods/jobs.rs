//! Following, cancelling and retrying jobs.

use repoyard_base::ids::JobId;
use repoyard_domain::jobs::{self, Filter, Job, State, workers};
use repoyard_domain::kinds;

use super::prelude::*;
use crate::rpc::arguments::Wait;
use crate::rpc::replies::job::JobView;
use crate::rpc::waiting::wait_for;

pub fn methods() -> Vec<Method> {
    vec![
        Method::read("get_job", get_job).open_to(
            Users::Any("any user, for their own jobs and for those that `get_pulls` gives them"),
            InDialects::All,
        ),
        Method::read("get_jobs", get_jobs).open_to(Users::Any("any user, for their own jobs"), InDialects::All),
        Method::change("cancel_job", cancel_job)
            .open_to(Users::Any("any user, for their own jobs"), InDialects::All)
            .begins_its_own_transaction(),
        Method::change("retry_job", retry_job)
            .open_to(Users::Any("any user, for their own jobs"), InDialects::All)
            .begins_its_own_transaction(),
        Method::read("get_workers", get_workers),
    ]
}

#[derive(Deserialize, JsonSchema)]
struct WhichJob {
    /// The `job_id` that a queued call returned.
    jobid: String,
}

impl WhichJob {
    fn id(&self) -> Result<JobId, Error> {
        self.jobid
            .trim()
            .parse()
            .map(JobId)
            .map_err(|_| Error::not_found("job", repoyard_base::text::shorten(&self.jobid, 60)))
    }
}

/// Shows a job.
#[derive(Deserialize, JsonSchema)]
struct GetJob {
    #[serde(flatten)]
    which: WhichJob,
    /// Answers as soon as the job ends: `true`, or at most so many seconds.
    wait: Option<Wait>,
}

async fn get_job(call: &mut Call, args: GetJob) -> Outcome<JobView> {
    let job = match args.wait.filter(|wait| wait.0.is_some()) {
        Some(wait) => {
            let job = wait_for(&call.app, &call.actor, args.which.id()?, wait).await?;
            call.session.confirm(&call.actor).await?;
            job
        }
        None => jobs::get(&mut call.session, &call.actor, args.which.id()?).await?,
    };
    let (session, viewer) = call.replying();
    Ok(viewer.job(session, job).await?)
}

/// Lists jobs, newest first.
#[derive(Deserialize, JsonSchema)]
struct GetJobs {
    /// `queued`, `running`, `succeeded`, `failed` or `cancelled`.
    state: Option<String>,
    repoid: Option<Id>,
    /// The `method` of the jobs, such as `pull`.
    method: Option<String>,
    /// The default is 100.
    #[schemars(range(min = 1, max = 100_000))]
    limit: Option<u32>,
    /// For the next page, the `job_id` of the last job of this one.
    before: Option<i64>,
}

async fn get_jobs(call: &mut Call, args: GetJobs) -> Outcome<Vec<JobView>> {
    let filter = Filter {
        state: args.state.map(|state| State::parse("state", &state)).transpose()?,
        method: args.method.as_deref().map(kinds::method_named).transpose()?,
        repo: match &args.repoid {
            Some(repo) => Some(call.repo(repo).await?.id),
            None => None,
        },
        before: args.before.map(JobId),
        limit: args.limit.unwrap_or(100),
    };
    let (session, viewer) = call.replying();
    let found = jobs::list(session, viewer.actor, filter).await?;
    Ok(viewer.jobs(session, found).await?)
}

/// Cancels a queued or running job and ends its processes. A job that is already storing its result cannot be cancelled.
#[derive(Deserialize, JsonSchema)]
struct CancelJob {
    #[serde(flatten)]
    which: WhichJob,
}

/// Queues a failed or cancelled job again, if the caller could make its call now. A pull may join one that is waiting, so use the `job_id` of the reply.
#[derive(Deserialize, JsonSchema)]
struct RetryJob {
    #[serde(flatten)]
    which: WhichJob,
}

/// Every field of a Job, and these.
#[derive(Serialize, JsonSchema)]
struct ChangedJob {
    #[serde(flatten)]
    done: Done,
    #[serde(flatten)]
    #[schemars(skip)]
    job: JobView,
}

async fn cancel_job(call: &mut Call, args: CancelJob) -> Outcome<Change<ChangedJob>> {
    let job = jobs::cancel(&mut call.session, &call.actor, args.which.id()?).await?;
    changed(call, format!("Cancelled job {}", job.id), job).await
}

async fn retry_job(call: &mut Call, args: RetryJob) -> Outcome<Change<ChangedJob>> {
    let method = jobs::get(&mut call.session, &call.actor, args.which.id()?).await?.method;
    if !call.actor.admin && !super::is_open_to(&method, &call.actor, call.dialect) {
        return Err(Failure::denied().because(format!("`{method}` is for administrators")));
    }
    let job = kinds::retry(&mut call.session, &call.actor, args.which.id()?).await?;
    changed(call, format!("Queued job {} again", job.id), job).await
}

async fn changed(call: &mut Call, msg: String, job: Job) -> Outcome<Change<ChangedJob>> {
    let (session, viewer) = call.replying();
    let result = ChangedJob { done: Done::new(msg), job: viewer.job(session, job.clone()).await? };
    Ok(match &job.repo_name {
        Some(name) => Change::to_repo((job.repo_id, name), result),
        None => Change::to_site(result),
    })
}

/// Lists the workers that are alive.
#[derive(Deserialize, JsonSchema)]
struct GetWorkers {}

#[derive(Serialize, JsonSchema)]
struct Worker {
    /// As in a job's `worker`.
    name: String,
    host: String,
    pid: i64,
    version: String,
    concurrency: i64,
    started_on: Date,
    last_seen: Date,
    /// The ids of the jobs that it is running.
    jobs: Vec<String>,
    /// Null, or why it leaves some or all jobs to other workers.
    problem: Option<String>,
}

async fn get_workers(call: &mut Call, _: GetWorkers) -> Outcome<Vec<Worker>> {
    let show = |(worker, running): (workers::Worker, Vec<Job>)| Worker {
        name: worker.name,
        problem: worker.problem,
        host: worker.host,
        pid: worker.pid,
        version: worker.version,
        concurrency: worker.concurrency,
        started_on: Date(worker.started_at),
        last_seen: Date(worker.seen_at),
        jobs: running.iter().map(|job| job.id.to_string()).collect(),
    };
    Ok(workers::at_work(&mut call.session).await?.into_iter().map(show).collect())
}
