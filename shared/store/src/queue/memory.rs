//! The queue of a server that runs its own jobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use apalis::prelude::*;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{SinkExt, StreamExt};
use parking_lot::Mutex;
use repoyard_base::ids::JobId;
use repoyard_base::{Error, Result};
use tokio_util::sync::CancellationToken;

use super::{Handler, MOST_MESSAGES};

/// Producers use the plain channel, since apalis's own sink panics under concurrent pushes.
pub(super) struct MemoryQueue {
    sender: UnboundedSender<Task<JobId>>,
    receiver: Mutex<Option<UnboundedReceiver<Task<JobId>>>>,
    backlog: Arc<AtomicUsize>,
}

impl MemoryQueue {
    pub fn new() -> Self {
        let (sender, receiver) = unbounded();
        Self { sender, receiver: Mutex::new(Some(receiver)), backlog: Arc::default() }
    }

    pub fn backlog(&self) -> usize {
        self.backlog.load(Ordering::SeqCst)
    }

    pub fn push(&self, jobs: &[JobId]) {
        for &job in jobs.iter().take(MOST_MESSAGES.saturating_sub(self.backlog())) {
            self.backlog.fetch_add(1, Ordering::SeqCst);
            self.sender.unbounded_send(TaskBuilder::new(job).task_id(TaskId::from_int(rand::random())).build()).ok();
        }
    }

    pub async fn listen(&self, worker: &str, handler: Handler, stop: CancellationToken) -> Result<()> {
        let receiver =
            self.receiver.lock().take().ok_or_else(|| Error::Internal("the queue has a worker already".to_owned()))?;
        let sink = Box::new(self.sender.clone().sink_map_err(MemoryStorageError::from));
        let backend =
            MemoryStorage::new_with(MemorySink::new(Arc::new(futures::lock::Mutex::new(sink as _))), receiver.boxed());
        let backlog = self.backlog.clone();
        let deliver = move |job: JobId| {
            backlog.fetch_sub(1, Ordering::SeqCst);
            handler(job)
        };
        let run = WorkerBuilder::new(worker).backend(backend).concurrency(1).build(deliver).run();
        stop.run_until_cancelled(run).await.transpose().map(drop).map_err(Error::internal)
    }
}
