//! What all requests of a process share.

mod gate;
mod meters;
mod results;
mod spool;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use repoyard_base::{Error, Result};
use repoyard_domain::accounts::auth::Authenticator;
use repoyard_domain::{Actor, Yard};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use self::gate::Gate;
use self::meters::Meters;
use self::results::Results;
pub use self::results::Shows;
pub use self::spool::{Spool, SpoolWriter};
use crate::dialect::Dialect;

/// How long a listing waits for those before it.
const LISTING_PATIENCE: Duration = Duration::from_secs(300);

const PAGE_PATIENCE: Duration = Duration::from_secs(10);

/// A queue for reads that grow with the site, so that they leave cores, memory and connections to small calls.
#[derive(Clone, Copy)]
pub enum Lane {
    /// By far the longest, and so kept from holding up the others.
    Repos,
    Others,
}

/// What a page of a repository may cost. Each kind has its own places, so that slow pages do not hold up quick ones.
#[derive(Clone, Copy)]
pub enum Cost {
    Light,
    /// It runs `git` or `hg` over a history.
    Heavy,
}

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
    /// The share of `transfers` that files, diffs and archives may take.
    downloads: Gate,
    /// These start no program, and one client opens eight at once.
    large_files: Gate,
    lanes: [Gate; 2],
    /// By cost, for users and for anonymous visitors.
    pages: [[Gate; 2]; 2],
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
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // Each listing can use two connections.
        let width = (cores / 2).min(yard.settings.database_connections as usize / 5).max(1);
        let lanes = [(); 2].map(|()| Gate::new(width, LISTING_PATIENCE, "listings"));
        let downloads = Gate::new(most_transfers.div_ceil(2), 2 * yard.settings.stall_limit, "downloads");
        let large_files = Gate::new(4 * most_transfers, 2 * yard.settings.stall_limit, "transfers of large files");
        let pages =
            [(); 2].map(|()| [cores, cores.div_ceil(2)].map(|places| Gate::new(places, PAGE_PATIENCE, "pages")));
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
            downloads,
            large_files,
            lanes,
            pages,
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

    /// Comes before [`Self::transfer_slot`], so that half of those stay free for clones.
    pub async fn download_slot(&self) -> Result<OwnedSemaphorePermit> {
        self.downloads.enter().await
    }

    pub async fn large_file_slot(&self) -> Result<OwnedSemaphorePermit> {
        self.large_files.enter().await
    }

    /// Crawlers are anonymous, and so get at most half of the cores for each kind of page, and no user's place.
    pub async fn page_slot(&self, cost: Cost, actor: &Actor) -> Result<OwnedSemaphorePermit> {
        self.pages[cost as usize][usize::from(actor.is_anonymous())].enter().await
    }

    pub async fn turn_in(&self, lane: Lane) -> Result<OwnedSemaphorePermit> {
        self.lanes[lane as usize].enter().await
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
