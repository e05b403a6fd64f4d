//! The job bodies. Each ends with [`Lease::succeed`] or an error, and says why it is safe to run twice.

mod create;
mod delete;
mod fork;
mod pull;
mod repack;
mod rescan;
mod stats;

use std::time::Duration;

use repoyard_base::Result;
use repoyard_domain::jobs::Work;
use repoyard_domain::jobs::lease::Lease;

/// How long a job waits for a push to end before it gives up its slot and queues again.
const PATIENCE: Duration = Duration::from_secs(1);

pub async fn run(lease: &Lease) -> Result<()> {
    match &lease.job.work.0 {
        Work::Pull { sealed_uri } => pull::run(lease, sealed_uri.as_deref()).await,
        Work::Create { .. } => create::run(lease).await,
        Work::Fork { source, source_name, .. } => fork::run(lease, *source, source_name).await,
        Work::Delete { forks } => delete::run(lease, *forks).await,
        Work::Rescan { remove_obsolete, dry_run } => rescan::run(lease, *remove_obsolete, *dry_run).await,
        Work::Stats => stats::run(lease).await,
        Work::Repack => repack::run(lease).await,
    }
}
