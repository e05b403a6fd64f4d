//! What all requests of a process share.

mod meters;
mod results;

use std::ops::Deref;
use std::sync::Arc;

use repoyard_base::{Error, Result};
use repoyard_domain::Yard;
use repoyard_domain::accounts::auth::Authenticator;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use self::meters::Meters;
use self::results::Results;
pub use self::results::Shows;
use crate::dialect::Dialect;

#[derive(Clone)]
pub struct App(Arc<Parts>);

pub struct Parts {
    pub yard: Yard,
    pub dialect: &'static Dialect,
    pub authenticator: Authenticator,
    pub results: Results,
    pub meters: Meters,
    pub tasks: TaskTracker,
    pub stop: CancellationToken,
    transfers: Arc<Semaphore>,
}

impl Deref for App {
    type Target = Parts;
    fn deref(&self) -> &Parts {
        &self.0
    }
}

impl App {
    pub fn new(yard: Yard, dialect: &'static Dialect, stop: CancellationToken) -> Result<Self> {
        let transfers = Arc::new(Semaphore::new(yard.settings.max_transfers as usize));
        let results = Results::default();
        let meters = Meters::new().map_err(Error::internal)?;
        let tasks = TaskTracker::new();
        Ok(Self(Arc::new(Parts {
            authenticator: Authenticator::new(yard.clone()),
            yard,
            dialect,
            results,
            meters,
            tasks,
            stop,
            transfers,
        })))
    }

    /// Waits for one of the `max_transfers` places.
    pub async fn transfer_slot(&self) -> Result<OwnedSemaphorePermit> {
        let slot =
            tokio::time::timeout(2 * self.yard.settings.stall_limit, self.transfers.clone().acquire_owned()).await;
        slot.ok().and_then(Result::ok).ok_or_else(|| Error::Busy("the server is busy with other transfers".to_owned()))
    }

    /// Runs a change to its end, even if its client goes away.
    pub async fn to_the_end<T: Send + 'static>(&self, change: impl Future<Output = T> + Send + 'static) -> Result<T> {
        self.tasks.spawn(change.in_current_span()).await.map_err(Error::internal)
    }

    /// Completes when the time for draining is over.
    pub async fn drained(&self) {
        self.stop.cancelled().await;
        tokio::time::sleep(self.yard.settings.drain_limit).await;
    }
}
