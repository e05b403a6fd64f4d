//! The queue between separate API and worker processes.

use std::sync::Arc;
use std::time::Duration;

use apalis::prelude::*;
use apalis_redis::{Config, RedisStorage};
use futures::StreamExt;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Client, Script};
use repoyard_base::ids::JobId;
use repoyard_base::secrets::Secret;
use repoyard_base::{Error, Result};
use tokio::sync::{Mutex, broadcast, mpsc, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Handler, MOST_MESSAGES};

const PATIENCE: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
/// A subscription is renewed after this much silence, since a dead connection is silent too.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// Removes delivered messages with all their keys, which apalis's own vacuum does not.
const TIDY: &str = "for _, set in ipairs({KEYS[1], KEYS[2]}) do
    for _, id in ipairs(redis.call('SPOP', set, 5000)) do
        redis.call('HDEL', KEYS[3], id)
        redis.call('DEL', KEYS[4] .. ':' .. id)
    end
end";

/// Writes as the queue does, which a Redis that is full, read-only or restricted refuses. No job has the id 0.
const CHECK: &str = "for _, write in ipairs({{'HSET', 1, 1}, {'ZADD', 1, 1}, {'RPUSH', 1}, {'SADD', 1}}) do
    redis.call(write[1], KEYS[1], unpack(write, 2))
    redis.call('DEL', KEYS[1])
end
redis.call('PUBLISH', ARGV[1], 0)";

#[derive(Clone, Copy)]
enum Notice {
    Queued(JobId),
    Ended(JobId),
}

pub(super) struct RedisQueue {
    client: Client,
    config: Config,
    /// The channel that carries `wake`, or the id of a job that ended.
    channel: String,
    connection: Mutex<Option<ConnectionManager>>,
    outbox: mpsc::Sender<Notice>,
    woken: watch::Sender<()>,
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Setup(format!("Redis takes no messages: {error}"))
}

impl RedisQueue {
    /// Does not connect yet: a process starts, and accepts jobs, while Redis is down.
    pub fn start(url: &Secret, uid: &str, ended: broadcast::Sender<JobId>) -> Result<Arc<Self>> {
        let client = Client::open(url.expose())
            .map_err(|_| Error::Setup("`redis_url` is not a valid Redis address".to_owned()))?;
        let name = format!("repoyard:{uid}");
        // With a larger batch, one worker would hoard messages while others idle.
        let config = Config::default()
            .queue(&name)
            .batch_size(1)
            .heartbeat_interval(Duration::from_secs(5))
            .missed_heartbeats(6);
        let (outbox, notices) = mpsc::channel(MOST_MESSAGES);
        let channel = format!("{name}:notices");
        let queue = Arc::new(Self {
            client,
            config,
            channel,
            connection: Mutex::default(),
            outbox,
            woken: watch::Sender::new(()),
        });
        tokio::spawn(queue.clone().send_notices(notices));
        tokio::spawn(queue.clone().receive_notices(ended));
        Ok(queue)
    }

    pub fn announce(&self, queued: &[JobId], ended: &[JobId]) {
        for notice in queued.iter().copied().map(Notice::Queued).chain(ended.iter().copied().map(Notice::Ended)) {
            // The sweeper makes up for what does not fit.
            self.outbox.try_send(notice).ok();
        }
    }

    async fn connect(&self) -> Result<ConnectionManager> {
        let options = ConnectionManagerConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(5 * PATIENCE))
            .set_number_of_retries(0);
        self.client.get_connection_manager_with_config(options).await.map_err(failed)
    }

    /// Runs `work` on the shared connection, which is replaced after any failure.
    async fn with_connection<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl FnOnce(ConnectionManager) -> F,
    ) -> Result<T> {
        let attempt = async {
            let known = self.connection.lock().await.clone();
            let connection = match known {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            *self.connection.lock().await = Some(connection.clone());
            work(connection).await
        };
        let result = timeout(PATIENCE, attempt).await.unwrap_or_else(|_| Err(failed("timed out")));
        if result.is_err() {
            *self.connection.lock().await = None;
        }
        result
    }

    pub async fn backlog(&self) -> Result<usize> {
        let mut count = redis::pipe();
        count.zcard(self.config.scheduled_jobs_set()).llen(self.config.active_jobs_list());
        let ask =
            |mut connection| async move { count.query_async::<(usize, usize)>(&mut connection).await.map_err(failed) };
        self.with_connection(ask).await.map(|(scheduled, active)| scheduled + active)
    }

    pub async fn check(&self) -> Result<()> {
        self.backlog().await?;
        let check = |mut connection| async move {
            let key = format!("{}:check", self.channel);
            Script::new(CHECK).key(key).arg(&self.channel).invoke_async(&mut connection).await.map_err(failed)
        };
        self.with_connection(check).await
    }

    pub async fn tidy(&self) -> Result<()> {
        let keys = [
            self.config.done_jobs_set(),
            self.config.dead_jobs_set(),
            self.config.job_data_hash(),
            self.config.job_meta_hash(),
        ];
        let tidy = |mut connection| async move {
            Script::new(TIDY).key(&keys).invoke_async(&mut connection).await.map_err(failed)
        };
        self.with_connection(tidy).await
    }

    async fn send_notices(self: Arc<Self>, mut notices: mpsc::Receiver<Notice>) {
        let mut batch = Vec::new();
        while notices.recv_many(&mut batch, 100).await > 0 {
            if let Err(error) = self.send(std::mem::take(&mut batch)).await {
                tracing::debug!("{error}");
            }
        }
    }

    async fn send(&self, notices: Vec<Notice>) -> Result<()> {
        let mut queued = Vec::new();
        let mut publish = redis::pipe();
        for notice in notices {
            match notice {
                Notice::Queued(job) => queued.push(job),
                Notice::Ended(job) => drop(publish.publish(&self.channel, job.0)),
            }
        }
        if !queued.is_empty() {
            queued.truncate(MOST_MESSAGES.saturating_sub(self.backlog().await?));
            // apalis publishes nothing for a push, and idle workers would notice it only at their next poll.
            publish.publish(&self.channel, "wake");
        }
        self.with_connection(|mut connection| async move {
            if !queued.is_empty() {
                let mut storage = RedisStorage::<JobId>::new(connection.clone()).with_config(self.config.clone());
                storage.push_bulk(queued).await.map_err(failed)?;
            }
            publish.exec_async(&mut connection).await.map_err(failed)
        })
        .await
    }

    async fn receive_notices(self: Arc<Self>, ended: broadcast::Sender<JobId>) {
        loop {
            let subscribe = async {
                let mut subscription = self.client.get_async_pubsub().await?;
                subscription.subscribe(&self.channel).await.map(|()| subscription.into_on_message())
            };
            let Ok(Ok(mut messages)) = timeout(PATIENCE, subscribe).await else {
                sleep(RECONNECT_DELAY).await;
                continue;
            };
            self.woken.send_replace(());
            while let Ok(Some(message)) = timeout(LONGEST_SILENCE, messages.next()).await {
                match message.get_payload() {
                    Ok(job) => drop(ended.send(JobId(job))),
                    Err(_) => self.woken.send_replace(()),
                }
            }
        }
    }

    /// Any Redis error ends an apalis worker, so this starts one after another.
    pub async fn listen(&self, worker: &str, handler: Handler, stop: CancellationToken) -> Result<()> {
        let mut last_error = String::new();
        // apalis refuses a name that it has seen lately.
        for name in (1..).map(|round: u64| format!("{worker}-{round}")) {
            let ended = stop.run_until_cancelled(self.listen_once(&name, handler.clone())).await;
            self.sign_off(&name).await.ok();
            let Some(result) = ended else { break };
            if let Some(error) = result.err().map(|error| error.to_string()).filter(|error| *error != last_error) {
                tracing::warn!("{error}; connecting again");
                last_error = error;
            }
            sleep(RECONNECT_DELAY).await;
        }
        Ok(())
    }

    async fn listen_once(&self, name: &str, handler: Handler) -> Result<()> {
        let wake_ups = futures::stream::unfold(self.woken.subscribe(), |mut woken| async {
            woken.changed().await.ok().map(|()| ((), woken))
        });
        let backend = RedisStorage::<JobId>::new(self.connect().await?)
            .with_config(self.config.clone())
            .poll_with_stream(wake_ups.boxed())
            .poll_with_interval(Duration::from_secs(1));
        WorkerBuilder::new(name)
            .backend(backend)
            .concurrency(1)
            .build(move |job: JobId| handler(job))
            .run()
            .await
            .map_err(failed)
    }

    /// Removes the key that apalis keeps for every worker name.
    async fn sign_off(&self, name: &str) -> Result<()> {
        let mut delete = redis::pipe();
        delete.del(format!("{}:metadata:{name}", self.config.workers_set()));
        self.with_connection(|mut connection| async move { delete.exec_async(&mut connection).await.map_err(failed) })
            .await
    }
}
