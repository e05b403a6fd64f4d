//! A limit on how much of one kind of work runs at once.

use std::sync::Arc;
use std::time::Duration;

use repoyard_base::{Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Lets callers through in the order in which they came.
pub struct Gate {
    places: Arc<Semaphore>,
    patience: Duration,
    work: &'static str,
}

impl Gate {
    pub fn new(places: usize, patience: Duration, work: &'static str) -> Self {
        Self { places: Arc::new(Semaphore::new(places)), patience, work }
    }

    pub async fn enter(&self) -> Result<OwnedSemaphorePermit> {
        let place = tokio::time::timeout(self.patience, self.places.clone().acquire_owned()).await;
        place
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| Error::Busy(format!("the server is busy with other {}", self.work)))
    }
}
