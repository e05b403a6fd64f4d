//! What all requests of a process share.

mod gate;
mod meters;
mod results;

use std::ops::Deref;
use std::sync::Arc;

use repoyard_base::{Error, Result};
use repoyard_domain::Yard;
use repoyard_domain::accounts::auth::Authenticator;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use self::gate::Gate;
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
    transfers: Gate,
    /// Apart from `transfers`, whose holders may be waiting for the very repository that a push has locked.
    pushes: Gate,
}

impl Deref for App {
    type Target = Parts;
    fn deref(&self) -> &Parts {
        &self.0
    }
}

impl App {
    pub fn new(yard: Yard, dialect: &'static Dialect, stop: CancellationToken) -> Result<Self> {
        let most_transfers = yard.settings.max_transfers as usize;
        let transfers = Gate::new(most_transfers, 2 * yard.settings.stall_limit, "transfers");
        let pushes = Gate::new(most_transfers, 2 * yard.settings.stall_limit, "pushes");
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
            pushes,
        })))
    }

    /// Waits for one of the `max_transfers` places.
    pub async fn transfer_slot(&self) -> Result<OwnedSemaphorePermit> {
        self.transfers.enter().await
    }

    /// The same for storing a push that has been received.
    pub async fn storing_slot(&self) -> Result<OwnedSemaphorePermit> {
        self.pushes.enter().await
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
