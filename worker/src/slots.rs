//! Limits how many jobs run at once, and keeps every slot busy while there is work.

use std::sync::Arc;

use futures::FutureExt;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::{Handler, Yard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::attempt;

pub struct Slots {
    yard: Yard,
    worker: String,
    free: Arc<Semaphore>,
    /// Jobs are tasks of their own, so they outlive a broken connection to the queue.
    tasks: TaskTracker,
    stop: CancellationToken,
    hand_back: CancellationToken,
}

impl Slots {
    pub fn new(yard: Yard, worker: String, stop: CancellationToken) -> Self {
        let free = Arc::new(Semaphore::new(yard.settings.worker_concurrency as usize));
        Self { yard, worker, free, tasks: TaskTracker::new(), stop, hand_back: CancellationToken::new() }
    }

    pub fn into_handler(self: Arc<Self>) -> Handler {
        Arc::new(move |_| self.clone().wake().boxed())
    }

    /// Returns only when a slot is free again, so that a busy worker leaves messages to the others.
    async fn wake(self: Arc<Self>) {
        let Ok(slot) = self.free.clone().acquire_owned().await else { return };
        let (claimed, first_claim) = tokio::sync::oneshot::channel();
        self.tasks.spawn(self.clone().fill(slot, Some(claimed)));
        first_claim.await.ok();
        drop(self.free.acquire().await);
    }

    /// Runs one job after another until none can start.
    async fn fill(
        self: Arc<Self>,
        _slot: OwnedSemaphorePermit,
        mut first_claim: Option<tokio::sync::oneshot::Sender<()>>,
    ) {
        while !self.stop.is_cancelled() {
            let claimed = Lease::claim(&self.yard, &self.worker).await;
            first_claim.take();
            match claimed {
                Ok(Some(lease)) => attempt::run(lease, &self.hand_back).await,
                Ok(None) => return,
                // The sweeper wakes a worker again while a job is waiting.
                Err(error) => return tracing::warn!("cannot claim a job: {}", error.detailed()),
            }
        }
    }

    pub async fn drain(&self) {
        self.tasks.close();
        if tokio::time::timeout(self.yard.settings.drain_limit, self.tasks.wait()).await.is_err() {
            self.hand_back.cancel();
            self.tasks.wait().await;
        }
    }
}
