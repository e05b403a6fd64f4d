//! Runs jobs. [`run`] is the loop; each kind of job is one file in `jobs`.

mod attempt;
mod health;
mod jobs;
mod slots;

use std::sync::Arc;
use std::time::Duration;

use repoyard_base::Result;
use repoyard_domain::Yard;
use repoyard_domain::jobs::workers::Worker;
use tokio_util::sync::CancellationToken;

pub use self::health::serve_health;
use self::slots::Slots;

/// Works until `stop`, then gives running jobs `drain_seconds` to end and hands back those that do not.
pub async fn run(yard: Yard, stop: CancellationToken) -> Result<()> {
    let worker = Worker::this_process(&yard);
    worker.check_in(&yard).await?;
    worker.bury_predecessors(&yard).await?;
    tracing::info!(worker = worker.name, concurrency = worker.concurrency, "the worker is ready");

    let slots = Arc::new(Slots::new(yard.clone(), worker.name.clone(), stop.clone()));
    let work = async {
        let listened = yard.queue.listen(&worker.name, slots.clone().into_handler(), stop).await;
        slots.drain().await;
        listened
    };
    let result = tokio::select! {
        result = work => result,
        () = keep_checking_in(&worker, &yard) => Ok(()),
    };
    worker.check_out(&yard).await.ok();
    result
}

async fn keep_checking_in(worker: &Worker, yard: &Yard) {
    loop {
        tokio::time::sleep(worker.check_in(yard).await.unwrap_or(Duration::from_secs(1))).await;
    }
}
