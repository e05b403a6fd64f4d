//! One attempt at a job, from its claim to its record.

use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use futures::FutureExt;
use repoyard_base::{Error, Result};
use repoyard_domain::jobs::lease::Lease;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::condition::Condition;

/// How soon progress is shown and a cancellation noticed.
const BEAT: Duration = Duration::from_millis(300);

pub async fn run(lease: Lease, condition: &Condition, hand_back: &CancellationToken) {
    let job = &lease.job;
    let span =
        tracing::info_span!("job", job_id = job.id.0, kind = job.method, repo = job.repo_name, attempt = job.attempts);
    async {
        let started = Instant::now();
        match supervise(&lease, hand_back).await {
            Some(Ok(())) => tracing::info!(ms = started.elapsed().as_millis() as u64, "succeeded"),
            Some(Err(Error::LeaseLost)) => tracing::info!("{}", Error::LeaseLost),
            Some(Err(error)) if condition.is_to_blame(job, &error).await => {
                tracing::warn!("handed back, since this worker cannot run it: {}", error.detailed());
                persist(&lease, || lease.release()).await;
            }
            Some(Err(error)) => {
                tracing::warn!("did not succeed: {}", error.detailed());
                persist(&lease, || lease.fail(&error)).await;
            }
            None => {
                let handed_back = lease.release().await.is_ok();
                tracing::info!(handed_back, "interrupted by the shutdown");
            }
        }
    }
    .instrument(span)
    .await;
}

/// Runs the job's body while its lease holds. Dropping the body ends its child processes.
async fn supervise(lease: &Lease, hand_back: &CancellationToken) -> Option<Result<()>> {
    let body = AssertUnwindSafe(crate::jobs::run(lease)).catch_unwind();
    let mut body =
        std::pin::pin!(body.map(|ended| ended.unwrap_or_else(|_| Err(Error::Internal("the job panicked".to_owned())))));
    let interruption = tokio::select! {
        result = &mut body => return Some(result),
        () = keep(lease) => Some(Err(Error::LeaseLost)),
        () = hand_back.cancelled() => None,
    };
    // A write that has begun runs to its end, so that its lock outlasts it.
    if lease.is_publishing() { Some(body.await) } else { interruption }
}

/// Renews the lease, and returns once it is lost. An unreachable database does not mean that it is.
async fn keep(lease: &Lease) {
    let mut stored = ("", None);
    let mut renewed = Instant::now();
    loop {
        tokio::time::sleep(BEAT).await;
        let progress = lease.progress.get();
        if progress != stored || renewed.elapsed() > lease.yard.settings.lease / 4 {
            match lease.renew().await {
                Ok(()) => (stored, renewed) = (progress, Instant::now()),
                Err(Error::LeaseLost) => return,
                Err(_) => {}
            }
        } else if matches!(lease.is_held().await, Ok(false)) {
            return;
        }
    }
}

/// Keeps trying while the database is away. After a lease's length the sweeper takes over.
async fn persist<F: Future<Output = Result<()>>>(lease: &Lease, record: impl Fn() -> F) {
    let started = Instant::now();
    while record().await.is_err_and(|error| error.is_passing()) && started.elapsed() < lease.yard.settings.lease {
        tokio::time::sleep(BEAT).await;
    }
}
