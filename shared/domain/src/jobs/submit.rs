//! What callers do to jobs: submit, cancel and retry.

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId, UserId};
use repoyard_base::{Error, Result};
use repoyard_store::db::id_list;

use super::{Job, State, Work};
use crate::context::Unfinished;
use crate::events::{self, Event};
use crate::{Actor, Session};

/// Adds a job to the session's transaction, or joins a waiting one that does the same.
///
/// `repo` is its id and name, or `None` for a job on the whole root.
pub async fn submit<W: Work>(
    session: &mut Session,
    actor: &Actor,
    work: W,
    repo: Option<(RepoId, &str)>,
) -> Result<JobId> {
    let (repo_id, repo_name) = repo.unzip();
    let repo_id = repo_id.unwrap_or(RepoId::ROOT);
    session.begin_on(repo_id).await?;
    if let Some(waiting) = join_waiting(session, actor, &work, repo_id).await? {
        return Ok(waiting);
    }
    let insert = "INSERT INTO jobs (method, payload, repo_id, repo_name, source_id, user_id, user_name, state, \
        merge_key, turn, run_after, created_at, behind) VALUES ($1, $2, $3, $4, $5, $6, $7, 'queued', $8, $9, 0, $10, \
        COALESCE((SELECT 1 FROM jobs WHERE finished_at IS NULL AND repo_id = $3 ORDER BY id LIMIT 1), 0)) RETURNING id";
    let values = params![
        W::METHOD,
        serde_json::to_string(&work)?,
        repo_id,
        repo_name,
        work.source(),
        actor.id,
        actor.user_name(),
        work.merges().then_some(W::METHOD),
        next_turn(session, actor.id).await?,
        Time::now(),
    ];
    let id = session.one(insert, values).await?;
    session.announce_queued(id).map(|()| id)
}

/// A user who joins a job ends its back-off, takes it over from the server, and gives it their turn if that is sooner.
async fn join_waiting<W: Work>(session: &mut Session, actor: &Actor, work: &W, repo: RepoId) -> Result<Option<JobId>> {
    if !work.merges() {
        return Ok(None);
    }
    // An update, so that a worker cannot claim the job, and miss this request, before the commit.
    let join = "UPDATE jobs SET run_after = CASE WHEN $3 = 0 THEN run_after ELSE 0 END, \
        user_name = COALESCE(user_name, $4), user_id = CASE WHEN user_id = 0 THEN $3 ELSE user_id END \
        WHERE repo_id = $1 AND finished_at IS NULL AND state = 'queued' AND merge_key = $2 RETURNING id, turn";
    let joined = session.optional::<(JobId, i64)>(join, params![repo, W::METHOD, actor.id, actor.user_name()]).await?;
    let Some((id, turn)) = joined else { return Ok(None) };
    if actor.id != UserId::SYSTEM {
        let Turns { first, own_last, .. } = turns(session, actor.id, Some(id)).await?;
        let sooner = own_last.map_or(first, |last| last + 1);
        session.record("UPDATE jobs SET turn = $2 WHERE id = $1", params![id, turn.min(sooner)]).await?;
        session.announce_queued(id)?;
    }
    Ok(Some(id))
}

record! {
    struct Turns {
        first: i64 = "COALESCE((SELECT MIN(turn) FROM jobs WHERE state = 'queued' AND behind = 0), 0)",
        own_first: Option<i64> = "(SELECT MIN(turn) FROM jobs WHERE state = 'queued' AND user_id = $1)",
        own_last: Option<i64> = "(SELECT MAX(turn) FROM jobs WHERE state = 'queued' AND user_id = $1 AND id <> $2)",
    }
}

async fn turns(session: &mut Session, user: UserId, except: Option<JobId>) -> Result<Turns> {
    session.one(&format!("SELECT {}", Turns::COLUMNS), params![user, except.unwrap_or(JobId(0))]).await
}

/// Users take turns: a job comes after its user's others, but not after other users' backlogs.
async fn next_turn(session: &mut Session, user: UserId) -> Result<i64> {
    let Turns { first, own_first, own_last } = turns(session, user, None).await?;
    let Some((own_first, own_last)) = own_first.zip(own_last) else { return Ok(first) };
    let limit = i64::from(session.yard.settings.max_queued_jobs_per_user);
    // The span of turns bounds the count, which is slow to take for a long queue.
    if user != UserId::SYSTEM && own_last - own_first + 1 >= limit {
        let waiting: i64 =
            session.one("SELECT COUNT(*) FROM jobs WHERE state = 'queued' AND user_id = $1", params![user]).await?;
        if waiting >= limit {
            return Err(Error::Limit(format!(
                "you have {waiting} jobs waiting, and `max_queued_jobs_per_user` is {limit}"
            )));
        }
    }
    Ok(own_last + 1)
}

/// Cancels a job. Its worker, if any, notices within a second and can no longer publish.
pub async fn cancel(session: &mut Session, actor: &Actor, id: JobId) -> Result<Job> {
    let job = super::get(session, actor, id).await?;
    begin_to_end(session, &job).await?;
    let reason = format!("cancelled by `{}`", actor.name);
    match cancel_where(session, &format!("id = {id} AND publishing = 0"), &reason).await?.pop() {
        Some(job) => Ok(job),
        None => Err(Error::Conflict(match super::get(session, actor, id).await?.state {
            state if state.is_open() => format!("job {id} is storing its result and can no longer be cancelled"),
            state => format!("job {id} has already ended: it is {}", state.as_str()),
        })),
    }
}

/// The caller holds the repositories' locks, so none of the jobs is in the middle of publishing.
pub(crate) async fn cancel_for_repos(session: &mut Session, repos: &[RepoId], except: Option<JobId>) -> Result<()> {
    let condition =
        format!("repo_id IN ({}) AND id <> {}", id_list(repos.iter().map(|id| id.0)), except.unwrap_or(JobId(0)));
    cancel_where(session, &condition, "cancelled, since the repository was deleted").await.map(drop)
}

async fn cancel_where(session: &mut Session, condition: &str, reason: &str) -> Result<Vec<Job>> {
    let cancel = format!(
        "UPDATE jobs SET state = 'cancelled', finished_at = $1, lease_until = NULL, error = $2, error_code = 'cancelled' \
         WHERE finished_at IS NULL AND {condition} RETURNING {}",
        Job::COLUMNS
    );
    let jobs: Vec<Job> = session.all(&cancel, params![Time::now(), reason]).await?;
    for job in &jobs {
        ended_without_result(session, job, None).await?;
    }
    Ok(jobs)
}

/// Begins a transaction in which the job can end without a result, or be brought back from that.
pub(crate) async fn begin_to_end(session: &mut Session, job: &Job) -> Result<()> {
    let kind = session.yard.kinds.find(&job.method).ok_or_else(|| job.unknown_kind())?;
    if kind.holds_a_name { session.begin().await } else { session.begin_on(job.repo_id).await }
}

pub(super) async fn ended_without_result(session: &mut Session, job: &Job, failure: Option<&str>) -> Result<()> {
    let unfinished = Unfinished { method: &job.method, payload: &job.payload, repo: job.repo_id, failure };
    (session.yard.kinds.when_unfinished)(session, unfinished).await?;
    ended(session, job).await
}

/// Lets the next job on the same repository step up, and tells those who wait.
pub(super) async fn ended(session: &mut Session, job: &Job) -> Result<()> {
    let step_up = "UPDATE jobs SET behind = 0 WHERE behind = 1 \
        AND id = (SELECT MIN(id) FROM jobs WHERE finished_at IS NULL AND repo_id = $1)";
    session.record(step_up, params![job.repo_id]).await?;
    events::record(session, job.repo_id, &[Event::Job { id: job.id }]).await?;
    session.announce_ended(job.id)
}

/// Queues a failed or cancelled job again. It must have been loaded in the session's transaction.
pub(crate) async fn retry(session: &mut Session, actor: &Actor, job: &Job, mut work: impl Work) -> Result<Job> {
    let id = job.id;
    if !matches!(job.state, State::Failed | State::Cancelled) {
        return Err(Error::Conflict(format!(
            "job {id} is {}; only a failed or cancelled job can be retried",
            job.state.as_str()
        )));
    }
    work.prepare_retry(session, actor, job).await?;
    if let Some(waiting) = join_waiting(session, actor, &work, job.repo_id).await? {
        return super::get(session, actor, waiting).await;
    }
    let requeue = format!(
        "UPDATE jobs SET state = 'queued', payload = $2, turn = $3, behind = 0, run_after = 0, failures = 0, rescues = 0, stuck_since = NULL, publishing = 0, \
         worker = NULL, phase = NULL, percent = NULL, error = NULL, error_code = NULL, finished_at = NULL WHERE id = $1 RETURNING {}",
        Job::COLUMNS
    );
    let values = params![id, serde_json::to_string(&work)?, next_turn(session, job.user_id).await?];
    session.announce_queued(id)?;
    session.one(&requeue, values).await
}
