//! Limits how many jobs run at once, and keeps every slot busy while there is work.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use repoyard_domain::Handler;
use repoyard_domain::jobs::lease::Lease;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::attempt;
use crate::condition::Condition;

/// How often a worker with a free slot asks the database itself, in case Redis has lost or delayed a message.
const POLL: Duration = Duration::from_secs(2);

pub struct Slots {
    condition: Arc<Condition>,
    free: Arc<Semaphore>,
    /// Jobs are tasks of their own, so they outlive a broken connection to the queue.
    tasks: TaskTracker,
    stop: CancellationToken,
    hand_back: CancellationToken,
}

impl Slots {
    pub fn new(condition: Arc<Condition>, stop: CancellationToken) -> Self {
        let free = Arc::new(Semaphore::new(condition.yard.settings.worker_concurrency as usize));
        Self { condition, free, tasks: TaskTracker::new(), stop, hand_back: CancellationToken::new() }
    }

    pub fn into_handler(self: Arc<Self>) -> Handler {
        Arc::new(move |_| self.clone().wake().map(drop).boxed())
    }

    pub async fn poll(self: Arc<Self>) {
        loop {
            tokio::time::sleep(POLL).await;
            while self.clone().wake().await {}
        }
    }

    /// Tells whether there was a job, but only when a slot is free again, so that a busy worker leaves messages to others.
    async fn wake(self: Arc<Self>) -> bool {
        let Ok(slot) = self.free.clone().acquire_owned().await else { return false };
        let (claimed, first_claim) = oneshot::channel();
        self.tasks.spawn(self.clone().fill(slot, Some(claimed)));
        let found_a_job = first_claim.await.is_ok();
        drop(self.free.acquire().await);
        found_a_job
    }

    /// Runs one job after another until none can start.
    async fn fill(self: Arc<Self>, _slot: OwnedSemaphorePermit, mut first_claim: Option<oneshot::Sender<()>>) {
        let Condition { yard, worker, .. } = &*self.condition;
        while !self.stop.is_cancelled() {
            let lease = match Lease::claim(yard, &worker.name, &self.condition.fitness()).await {
                Ok(Some(lease)) => lease,
                Ok(None) => return,
                Err(error) => return tracing::warn!("cannot claim a job: {}", error.detailed()),
            };
            if let Some(claimed) = first_claim.take() {
                claimed.send(()).ok();
            }
            attempt::run(lease, &self.condition, &self.hand_back).await;
        }
    }

    pub async fn drain(&self) {
        self.tasks.close();
        if tokio::time::timeout(self.condition.yard.settings.drain_limit, self.tasks.wait()).await.is_err() {
            self.hand_back.cancel();
            self.tasks.wait().await;
        }
    }
}
