//! The register of worker processes.

use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::{Pid, gethostname};
use repoyard_base::clock::Time;
use repoyard_base::{Error, Result, VERSION, Vcs};

use super::Job;
use super::fitness::Fitness;
use crate::{Session, Yard};

const LONGEST_SILENCE: Duration = Duration::from_secs(15);

record! {
    pub struct Worker {
        pub name: String = "name",
        pub host: String = "host",
        pub pid: i64 = "pid",
        pub version: String = "version",
        pub concurrency: i64 = "concurrency",
        pub started_at: Time = "started_at",
        pub seen_at: Time = "seen_at",
        /// What keeps it from some or all jobs.
        pub problem: Option<String> = "problem",
    }
}

impl Worker {
    /// Describes this process, under a name that no earlier one had.
    pub fn this_process(yard: &Yard) -> Self {
        let host = gethostname().unwrap_or_default().to_string_lossy().into_owned();
        let pid = std::process::id().into();
        let name = format!("{host}-{pid}-{:04x}", rand::random::<u16>());
        let now = Time::now();
        let concurrency = yard.settings.worker_concurrency.into();
        Self { name, host, pid, version: VERSION.to_owned(), concurrency, started_at: now, seen_at: now, problem: None }
    }

    /// Says that the worker lives and how it is, and returns how soon to say it again.
    pub async fn check_in(&self, yard: &Yard, fitness: &Fitness) -> Result<Duration> {
        let upsert = "INSERT INTO workers (name, host, pid, version, concurrency, started_at, seen_at, alive_until, problem, takes) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) \
            ON CONFLICT (name) DO UPDATE SET seen_at = $7, alive_until = $8, problem = $9, takes = $10";
        let problem = fitness.problem(yard).await?;
        let takes: Vec<_> = fitness.takes().into_iter().map(Vcs::as_str).collect();
        let now = yard.db.now();
        let silence = yard.settings.lease.min(LONGEST_SILENCE);
        let values = params![
            self.name,
            self.host,
            self.pid,
            self.version,
            self.concurrency,
            self.started_at,
            now,
            now + silence,
            problem,
            takes.join(" ")
        ];
        yard.session().record(upsert, values).await.map(|_| silence / 3)
    }

    pub async fn check_out(&self, yard: &Yard) -> Result<()> {
        yard.session().record("DELETE FROM workers WHERE name = $1", params![self.name]).await.map(drop)
    }

    /// Ends the leases of dead workers on this host, so that a restart need not wait for them to run out.
    pub async fn bury_predecessors(&self, yard: &Yard) -> Result<()> {
        let mut session = yard.session();
        let neighbours = format!("SELECT {} FROM workers WHERE host = $1 AND name <> $2", Self::COLUMNS);
        for other in session.all::<Self>(&neighbours, params![self.host, self.name]).await? {
            if kill(Pid::from_raw(other.pid as i32), None) == Err(Errno::ESRCH) {
                session
                    .record(
                        "UPDATE jobs SET lease_until = 0 WHERE state = 'running' AND worker = $1",
                        params![other.name],
                    )
                    .await?;
                other.check_out(yard).await?;
            }
        }
        Ok(())
    }
}

/// The living workers, each with the jobs that it runs.
pub async fn at_work(session: &mut Session) -> Result<Vec<(Worker, Vec<Job>)>> {
    let running: Vec<Job> =
        session.all(&format!("SELECT {} FROM jobs WHERE state = 'running'", Job::COLUMNS), vec![]).await?;
    let with_jobs = |worker: Worker| {
        let mut jobs: Vec<_> =
            running.iter().filter(|job| job.worker.as_ref() == Some(&worker.name)).cloned().collect();
        jobs.sort_by_key(|job| job.id);
        (worker, jobs)
    };
    Ok(alive(session).await?.into_iter().map(with_jobs).collect())
}

pub(crate) async fn alive(session: &mut Session) -> Result<Vec<Worker>> {
    let sql = format!("SELECT {} FROM workers WHERE alive_until > $1 ORDER BY started_at, name", Worker::COLUMNS);
    session.all(&sql, params![session.yard.db.now()]).await
}

pub(crate) async fn require_none_alive(session: &mut Session) -> Result<()> {
    match alive(session).await?.first() {
        Some(worker) => {
            Err(Error::Setup(format!("Repoyard is running (process {} on {}); stop it first", worker.pid, worker.host)))
        }
        None => Ok(()),
    }
}

pub(crate) async fn prune(session: &mut Session) -> Result<()> {
    session
        .record(
            "DELETE FROM workers WHERE alive_until < $1",
            params![session.yard.db.now() - Duration::from_secs(3600)],
        )
        .await
        .map(drop)
}
