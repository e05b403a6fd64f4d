//! Carries job ids from whoever commits a job to the workers, through apalis.
//!
//! A message only wakes a worker, which then claims from the database whichever job's turn it is.
//! So messages may be lost, repeated or reordered, and a long backlog needs only a few of them.

mod memory;
mod redis;

use std::sync::Arc;

use futures::future::BoxFuture;
use repoyard_base::Result;
use repoyard_base::ids::JobId;
use repoyard_base::secrets::Secret;
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

use self::memory::MemoryQueue;
use self::redis::RedisQueue;

/// Far below the 8,000 due tasks at which apalis-redis can no longer fetch any.
const MOST_MESSAGES: usize = 1000;

/// Called for one message at a time. The next is not fetched until it returns.
pub type Handler = Arc<dyn Fn(JobId) -> BoxFuture<'static, ()> + Send + Sync>;

#[derive(Clone)]
pub struct Queue {
    transport: Transport,
    ended: broadcast::Sender<JobId>,
}

#[derive(Clone)]
enum Transport {
    Memory(Arc<MemoryQueue>),
    Redis(Arc<RedisQueue>),
}

impl Queue {
    /// `uid` keeps installations that share a Redis apart.
    pub fn new(redis_url: Option<&Secret>, uid: &str) -> Result<Self> {
        let ended = broadcast::Sender::new(256);
        let transport = match redis_url {
            Some(url) => Transport::Redis(RedisQueue::start(url, uid, ended.clone())?),
            None => Transport::Memory(Arc::new(MemoryQueue::new())),
        };
        Ok(Self { transport, ended })
    }

    /// Tells workers of queued jobs, and waiting callers of ended ones. Never waits and never fails.
    pub fn announce(&self, queued: &[JobId], ended: &[JobId]) {
        for &job in ended {
            self.ended.send(job).ok();
        }
        match &self.transport {
            Transport::Memory(queue) => queue.push(queued),
            Transport::Redis(queue) => queue.announce(queued, ended),
        }
    }

    /// Most of the jobs that end from now on, in any process.
    pub fn ended(&self) -> broadcast::Receiver<JobId> {
        self.ended.subscribe()
    }

    /// The number of messages that no worker has fetched.
    pub async fn backlog(&self) -> Result<usize> {
        match &self.transport {
            Transport::Memory(queue) => Ok(queue.backlog()),
            Transport::Redis(queue) => queue.backlog().await,
        }
    }

    /// Fails unless a message would be taken.
    pub async fn check(&self) -> Result<()> {
        match &self.transport {
            Transport::Memory(_) => Ok(()),
            Transport::Redis(queue) => queue.check().await,
        }
    }

    /// Removes what delivered messages leave behind.
    pub async fn tidy(&self) -> Result<()> {
        match &self.transport {
            Transport::Memory(_) => Ok(()),
            Transport::Redis(queue) => queue.tidy().await,
        }
    }

    /// Delivers messages to `handler` until `stop`.
    pub async fn listen(&self, worker: &str, handler: Handler, stop: CancellationToken) -> Result<()> {
        match &self.transport {
            Transport::Memory(queue) => queue.listen(worker, handler, stop).await,
            Transport::Redis(queue) => queue.listen(worker, handler, stop).await,
        }
    }
}
