//! Keeps track of what this worker can run, and tells the others.

use std::time::Duration;

use repoyard_base::{Error, Result, Vcs};
use repoyard_domain::Yard;
use repoyard_domain::jobs::Job;
use repoyard_domain::jobs::fitness::Fitness;
use repoyard_domain::jobs::workers::Worker;
use tokio::sync::watch;

pub struct Condition {
    pub yard: Yard,
    pub worker: Worker,
    fitness: watch::Sender<Fitness>,
}

impl Condition {
    pub async fn examine(yard: &Yard) -> Self {
        let this = Self { yard: yard.clone(), worker: Worker::this_process(yard), fitness: watch::Sender::default() };
        this.note(Fitness::examine(yard, &[Vcs::Git]).await);
        this
    }

    pub fn fitness(&self) -> Fitness {
        self.fitness.borrow().clone()
    }

    fn note(&self, fitness: Fitness) {
        if self.fitness.send_replace(fitness.clone()) != fitness {
            match fitness.faults() {
                Some(faults) => tracing::warn!("leaving some or all jobs to other workers: {faults}"),
                None => tracing::info!("taking every job again"),
            }
        }
    }

    /// Whether the job failed because of what is wrong with this worker, which then claims no more of its like.
    pub(crate) async fn is_to_blame(&self, job: &Job, error: &Error) -> bool {
        if !error.is_ours() && !matches!(error, Error::Upstream { .. }) {
            return false;
        }
        let Ok((fitness, has_what_it_needs)) = self.fitness().examine_for(&self.yard, job).await else { return false };
        self.note(fitness);
        !has_what_it_needs
    }

    /// Fails if the operator has something to mend.
    pub(crate) async fn check(&self) -> Result<()> {
        self.fitness().problem(&self.yard).await?.map_or(Ok(()), |problem| Err(Error::Setup(problem)))
    }

    pub(crate) async fn check_in(&self) -> Result<Duration> {
        self.worker.check_in(&self.yard, &self.fitness()).await
    }

    /// Examining and checking in go on apart, so that a program that hangs does not make the worker look dead.
    pub(crate) async fn keep_up(&self) {
        const SOON: Duration = Duration::from_secs(2);
        let examine = async {
            loop {
                tokio::time::sleep(SOON).await;
                self.note(Fitness::examine(&self.yard, &self.fitness().lacking()).await);
            }
        };
        let check_in = async {
            loop {
                tokio::time::sleep(self.check_in().await.unwrap_or(SOON / 2)).await;
            }
        };
        tokio::join!(examine, check_in);
    }
}
