//! What workers do to jobs: claim one, keep its lease, and end it.
//!
//! A claim counts up `attempts`. Every later write is conditional on that number, so a worker that
//! lost its job, however long ago, changes nothing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::JobId;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Progress, Result};
use repoyard_store::db::{Engine, Param};
use repoyard_vcs::{Source, Transfer};
use serde_json::json;

use super::fitness::Fitness;
use super::submit::{begin_to_end, ended, ended_without_result};
use super::{Job, Work};
use crate::accounts::users;
use crate::audit::{self, Event};
use crate::{Actor, Session, Yard};

/// A job that has outlived this many workers is probably what kills them.
const MOST_RESCUES: i64 = 10;
const LONGEST_BACK_OFF: Duration = Duration::from_secs(300);
const BUSY_DELAY: Duration = Duration::from_millis(500);
/// For how many leases a job waits for a stuck process to come back or be killed, and at least how long.
const STUCK_PATIENCE: (u32, Duration) = (3, Duration::from_secs(30));

/// The condition of every write under a lease.
const HELD: &str = "id = $1 AND state = 'running' AND attempts = $2";

/// Queued jobs that may start at `$1`. Jobs that touch one repository start in the order of their ids.
const STARTABLE: &str = "SELECT j.id FROM jobs j WHERE j.state = 'queued' AND j.behind = 0 AND j.run_after <= $1 \
    AND (SELECT MIN(b.id) FROM jobs b WHERE b.finished_at IS NULL AND b.repo_id = j.repo_id) = j.id \
    AND (SELECT MIN(b.id) FROM jobs b WHERE b.state = 'running' AND b.repo_id = j.repo_id) IS NULL \
    AND COALESCE((SELECT MIN(b.id) FROM jobs b WHERE b.finished_at IS NULL AND b.repo_id = j.source_id), j.id) >= j.id \
    AND COALESCE((SELECT MIN(b.id) FROM jobs b WHERE b.finished_at IS NULL AND b.source_id = j.repo_id), j.id) >= j.id";
const BEST_FIRST: &str = "ORDER BY j.turn, j.id";

/// One attempt at a job.
pub struct Lease {
    pub yard: Yard,
    pub job: Job,
    pub progress: Progress,
    publishing: AtomicBool,
}

pub(crate) async fn startable(session: &mut Session, limit: usize) -> Result<Vec<JobId>> {
    session.all(&format!("{STARTABLE} {BEST_FIRST} LIMIT {limit}"), params![session.yard.db.now()]).await
}

impl Lease {
    fn new(yard: &Yard, job: Job) -> Self {
        Self { yard: yard.clone(), job, progress: Progress::default(), publishing: AtomicBool::new(false) }
    }

    /// Takes the job whose turn it is, of those that can start and that the worker can run.
    pub async fn claim(yard: &Yard, worker: &str, fitness: &Fitness) -> Result<Option<Self>> {
        let Some(can_run) = fitness.job_condition(yard) else { return Ok(None) };
        let skip_claimed = if yard.db.engine == Engine::Postgres { "FOR UPDATE SKIP LOCKED" } else { "" };
        let claim = format!(
            "UPDATE jobs SET state = 'running', attempts = attempts + 1, worker = $2, lease_until = $3, publishing = 0, \
             phase = 'starting', percent = NULL, started_at = COALESCE(started_at, $1) \
             WHERE id = ({STARTABLE} AND {can_run} {BEST_FIRST} LIMIT 1 {skip_claimed}) AND {} RETURNING {}",
            yard.db.schema_is_known(),
            Job::COLUMNS
        );
        let now = yard.db.now();
        let claimed =
            yard.session().record_returning(&claim, params![now, worker, now + yard.settings.lease]).await?.pop();
        Ok(claimed.map(|job| Self::new(yard, job)))
    }

    pub fn transfer<'a>(&'a self, source: &'a Source) -> Transfer<'a> {
        Transfer {
            source,
            progress: &self.progress,
            stall_limit: self.yard.settings.stall_limit,
            last_seen: None,
            is_into_draft: false,
        }
    }

    /// Whether the attempt has begun to store its result.
    pub fn is_publishing(&self) -> bool {
        self.publishing.load(Ordering::SeqCst)
    }

    /// When the lease runs out if it is renewed now.
    fn end(&self) -> Time {
        self.yard.db.now() + self.yard.settings.lease
    }

    fn values(&self, more: Vec<Param>) -> Vec<Param> {
        [params![self.job.id, self.job.attempts], more].concat()
    }

    /// Changes the job's row if the lease still holds. The values of `assignments` start at `$3`.
    async fn update(&self, session: &mut Session, assignments: &str, values: Vec<Param>) -> Result<()> {
        match session.record(&format!("UPDATE jobs SET {assignments} WHERE {HELD}"), self.values(values)).await? {
            0 => Err(Error::LeaseLost),
            _ => Ok(()),
        }
    }

    /// Whether the job was neither cancelled nor given away. This only reads.
    pub async fn is_held(&self) -> Result<bool> {
        self.yard.session().exists(&format!("SELECT 1 FROM jobs WHERE {HELD}"), self.values(vec![])).await
    }

    /// Extends the lease and stores the progress.
    pub async fn renew(&self) -> Result<()> {
        let (phase, percent) = self.progress.get();
        let values = params![self.end(), Some(phase).filter(|phase| !phase.is_empty()), percent];
        self.update(&mut self.yard.session(), "lease_until = $3, phase = COALESCE($4, phase), percent = $5", values)
            .await
    }

    /// Checks the lease before a write outside the database, after which the job cannot be cancelled.
    ///
    /// The caller holds the repository's lock, so a successor cannot start writing before it has finished.
    pub async fn begin_publishing(&self) -> Result<()> {
        self.progress.set("storing", None);
        self.publishing.store(true, Ordering::SeqCst);
        self.update(&mut self.yard.session(), "lease_until = $3, publishing = 1", params![self.end()]).await
    }

    /// The user who asked for the job, with the rights they have now.
    ///
    /// A job asks before it starts, and again in the transaction that stores its result.
    pub async fn actor(&self, session: &mut Session) -> Result<Actor> {
        let user = users::by_id(session, self.job.user_id).await.map(Some).or_else(Error::not_found_as_none)?;
        let user = user
            .filter(|user| user.active)
            .ok_or_else(|| Error::Forbidden("the job's user is no longer active".to_owned()))?;
        Ok(user.actor(self.yard.precedence))
    }

    /// Commits the session's changes together with the job's success, or neither.
    pub async fn succeed<W: Work>(&self, mut session: Session, work: &W, outcome: W::Outcome) -> Result<()> {
        self.publishing.store(true, Ordering::SeqCst);
        session.begin_on(self.job.repo_id).await?;
        let done = "state = 'succeeded', finished_at = $3, outcome = $4, lease_until = NULL, publishing = 0, \
            phase = 'done', percent = 100, error = NULL, error_code = NULL";
        self.update(&mut session, done, params![Time::now(), serde_json::to_string(&outcome)?]).await?;
        let Job { id, method, repo_id, repo_name, user_id, user_name, .. } = &self.job;
        if work.is_audited(&outcome) {
            let actor = Actor { id: *user_id, name: user_name.clone().unwrap_or_default(), ..Actor::system() };
            let details = json!({"job_id": id.to_string(), "method": method, "outcome": outcome});
            let event =
                Event { action: "job_succeeded", repo: repo_name.as_deref().map(|name| (*repo_id, name)), details };
            audit::record(&mut session, &actor, event).await?;
        }
        ended(&mut session, &self.job).await?;
        session.commit().await
    }

    /// Records an attempt that did not finish. Unless the job itself is to blame, that counts against no limit of its own.
    pub async fn fail(&self, error: &Error) -> Result<()> {
        let mut session = self.yard.session();
        begin_to_end(&mut session, &self.job).await?;
        let retry_after = match error {
            Error::Stuck(_) => self.note_stuck(&mut session).await?,
            Error::Busy(_) => {
                self.update(&mut session, "stuck_since = NULL", vec![]).await.map(|()| Some(BUSY_DELAY))?
            }
            Error::Disconnected { .. } => {
                self.note(&mut session, error, "rescues").await?;
                (self.job.rescues + 1 < MOST_RESCUES).then_some(BUSY_DELAY)
            }
            _ => self.note_failure(&mut session, error).await?,
        };
        match retry_after {
            Some(delay) => self.requeue(&mut session, delay).await?,
            None => self.give_up(&mut session, error).await?,
        }
        session.commit().await
    }

    /// Returns when to try again, if at all.
    async fn note_stuck(&self, session: &mut Session) -> Result<Option<Duration>> {
        let now = self.yard.db.now();
        let since = self.job.stuck_since.unwrap_or(now);
        self.update(session, "stuck_since = $3", params![since]).await?;
        let (leases, least) = STUCK_PATIENCE;
        Ok((now.since(since) < least.max(leases * self.yard.settings.lease)).then_some(4 * BUSY_DELAY))
    }

    /// Returns when to try again, which is only after a passing error and up to `job_attempts`.
    async fn note_failure(&self, session: &mut Session, error: &Error) -> Result<Option<Duration>> {
        let settings = &self.yard.settings;
        self.note(session, error, "failures").await?;
        let failures = self.job.failures + 1;
        // An outage of our own says nothing about the upstream, and must not fail a job early.
        let is_superseded = matches!(error, Error::Upstream { .. }) && self.has_waiting_twin(session).await?;
        let may_retry = error.is_passing() && failures < i64::from(settings.job_attempts) && !is_superseded;
        let back_off = settings.retry_delay.saturating_mul(1 << (failures - 1).min(20));
        Ok(may_retry.then_some(back_off.min(LONGEST_BACK_OFF)))
    }

    /// Hands the job back untouched, as a worker does that has to stop or finds itself unfit.
    pub async fn release(&self) -> Result<()> {
        let mut session = self.yard.session();
        session.begin_on(self.job.repo_id).await?;
        self.requeue(&mut session, Duration::ZERO).await?;
        session.announce_queued(self.job.id)?;
        session.commit().await
    }

    async fn note(&self, session: &mut Session, error: &Error, counter: &str) -> Result<()> {
        let message = self.message(error);
        self.update(
            session,
            &format!("{counter} = {counter} + 1, error = $3, error_code = $4, stuck_since = NULL"),
            params![message, error.code()],
        )
        .await?;
        let insert = "INSERT INTO job_errors (job_id, attempt, worker, error, created_at) VALUES ($1, $2, $3, $4, $5)";
        session.record(insert, self.values(params![self.job.worker, message, Time::now()])).await.map(drop)
    }

    fn message(&self, error: &Error) -> String {
        shorten(&self.yard.storage.hide_root(&error.to_string()), 2000)
    }

    /// A waiting job that does the same serves as the retry.
    async fn has_waiting_twin(&self, session: &mut Session) -> Result<bool> {
        let twin =
            "SELECT 1 FROM jobs WHERE repo_id = $1 AND finished_at IS NULL AND state = 'queued' AND merge_key = $2";
        session.exists(twin, params![self.job.repo_id, self.job.merge_key]).await
    }

    async fn requeue(&self, session: &mut Session, delay: Duration) -> Result<()> {
        let requeue = "state = 'queued', run_after = $3, lease_until = NULL, publishing = 0, worker = NULL, phase = NULL, percent = NULL";
        self.update(session, requeue, params![self.yard.db.now() + delay]).await
    }

    async fn give_up(&self, session: &mut Session, error: &Error) -> Result<()> {
        let message = self.message(error);
        let failed =
            "state = 'failed', finished_at = $3, lease_until = NULL, publishing = 0, error = $4, error_code = $5";
        self.update(session, failed, params![Time::now(), message, error.code()]).await?;
        ended_without_result(session, &self.job, Some(&message)).await
    }
}

/// Takes jobs away from workers that have gone silent.
pub(crate) async fn rescue_expired(yard: &Yard) -> Result<()> {
    let expired = format!("SELECT {} FROM jobs WHERE state = 'running' AND lease_until < $1", Job::COLUMNS);
    let mut session = yard.session();
    for job in session.all::<Job>(&expired, params![yard.db.now()]).await? {
        let is_last_rescue = job.rescues + 1 >= MOST_RESCUES && yard.kinds.find(&job.method).is_some();
        if is_last_rescue {
            begin_to_end(&mut session, &job).await?
        } else {
            session.begin_on(job.repo_id).await?
        }
        // An update, so that its worker cannot renew the lease between this check and the commit.
        let take = format!("UPDATE jobs SET lease_until = 0 WHERE {HELD} AND lease_until < $3");
        if session.record(&take, params![job.id, job.attempts, yard.db.now()]).await? == 0 {
            session.roll_back().await;
            continue;
        }
        tracing::warn!(job = %job.id, worker = job.worker, "the job's lease ran out");
        let lease = Lease::new(yard, job);
        let error = Error::Setup("the worker stopped answering".to_owned());
        lease.note(&mut session, &error, "rescues").await?;
        if is_last_rescue {
            lease.give_up(&mut session, &error).await?;
        } else {
            lease.requeue(&mut session, Duration::ZERO).await?;
            session.announce_queued(lease.job.id)?;
        }
        session.commit().await?;
    }
    Ok(())
}
