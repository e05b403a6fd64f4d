//! Runs jobs and sends webhooks. [`run`] is the loop; each kind of job is one file in `jobs`.

mod attempt;
mod condition;
mod health;
mod jobs;
mod slots;
mod webhooks;

use std::sync::Arc;

use repoyard_base::Result;
use tokio_util::sync::CancellationToken;

pub use self::condition::Condition;
pub use self::health::health_routes;
use self::slots::Slots;
pub use self::webhooks::ShowJob;

/// Works until `stop`, then gives running jobs `drain_seconds` to end and hands back those that do not.
pub async fn run(condition: Arc<Condition>, show_job: ShowJob, stop: CancellationToken) -> Result<()> {
    let Condition { yard, worker, .. } = &*condition;
    condition.check_in().await?;
    worker.bury_predecessors(yard).await?;
    tracing::info!(worker = worker.name, concurrency = worker.concurrency, "the worker is ready");

    let slots = Arc::new(Slots::new(condition.clone(), stop.clone()));
    let deliveries = webhooks::run(yard.clone(), show_job, stop.clone());
    let work = async {
        let listened = yard.queue.listen(&worker.name, slots.clone().into_handler(), stop).await;
        slots.drain().await;
        listened
    };
    let result = tokio::select! {
        result = work => result,
        () = slots.clone().poll() => Ok(()),
        () = deliveries => Ok(()),
        () = condition.keep_up() => Ok(()),
    };
    worker.check_out(yard).await.ok();
    result
}
