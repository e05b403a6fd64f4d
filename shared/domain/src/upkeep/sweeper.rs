//! The upkeep that every process runs in the background. Each task is safe to race.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use repoyard_store::moves;
use tokio_util::sync::CancellationToken;

use super::age;
use crate::accounts::sign_ins;
use crate::hooks::deliveries;
use crate::jobs::{self, lease, overview, workers};
use crate::mirror::schedule;
use crate::repos::{borrowing, chores, contents, push_mirrors, trash};
use crate::{Yard, audit, directory_sync, idempotency};

const OFTEN: Duration = Duration::from_secs(1);
const SELDOM: Duration = Duration::from_secs(5);
/// Enough to wake every worker; each then goes on by itself until nothing is left.
const WAKE_UPS: usize = 64;

pub async fn run(yard: Yard, stop: CancellationToken) {
    let tasks = async {
        tokio::join!(
            every(OFTEN, "rescue jobs", || lease::rescue_expired(&yard)),
            every(OFTEN, "wake workers", || wake_workers(&yard)),
            every(OFTEN, "schedule pulls", || schedule::submit_due(&yard)),
            every(OFTEN, "repair moves", || moves::sweep(&yard.storage, &yard.db)),
            every(OFTEN, "start a generation", || yard.db.keep_version_small()),
            every(SELDOM, "clean up after writers", || contents::settle_doubts(&yard)),
            every(SELDOM, "watch repositories that share data", || borrowing::watch(&yard)),
            every(SELDOM, "clear staging", || yard.storage.sweep_staging()),
            every(SELDOM, "empty the trash", || trash::purge(&yard)),
            every(SELDOM, "prune records", || prune(&yard)),
            every(SELDOM, "tidy the queue", || yard.queue.tidy()),
            every(SELDOM, "tidy the clone cache", || yard.tools.tidy()),
            every(SELDOM, "try push mirrors again", || push_mirrors::submit_due(&yard)),
            every(SELDOM, "schedule upkeep", || chores::submit_due(&yard)),
            every(OFTEN, "schedule the directory's sync", || directory_sync::submit_due(&yard)),
            every(SELDOM, "send messages", || yard.queue.check()),
            every(OFTEN, "compare the database's age with the root's", || age::notice_lost_commits(&yard)),
        )
    };
    stop.run_until_cancelled(tasks).await;
}

/// Repeats a task for good, and logs only when it starts or stops failing.
async fn every<F: Future<Output = Result<()>>>(period: Duration, name: &str, task: impl Fn() -> F) {
    let mut is_failing = false;
    // Spread out, so that the tasks of all processes do not hit the database together.
    tokio::time::sleep(OFTEN.mul_f64(rand::random())).await;
    loop {
        match task().await {
            Err(Error::Busy(_) | Error::Stuck(_) | Error::LeaseLost) => {}
            Err(error) if !std::mem::replace(&mut is_failing, true) => {
                tracing::warn!("cannot {name}: {}", error.detailed())
            }
            Ok(()) if std::mem::take(&mut is_failing) => tracing::info!("can {name} again"),
            _ => {}
        }
        tokio::time::sleep(period).await;
    }
}

/// Announces again what the queue lost, and what has become startable since it was announced.
async fn wake_workers(yard: &Yard) -> Result<()> {
    let startable = lease::startable(&mut yard.session(), WAKE_UPS).await?;
    if !startable.is_empty() {
        yard.queue.announce(startable.get(yard.queue.backlog().await?..).unwrap_or_default(), &[]);
    }
    Ok(())
}

async fn prune(yard: &Yard) -> Result<()> {
    let mut session = yard.session();
    let before = Time::now() - yard.settings.job_retention;
    overview::sample(&mut session).await?;
    jobs::prune(&mut session, before).await?;
    idempotency::prune(&mut session, before).await?;
    if let Some(retention) = yard.settings.audit_retention {
        audit::prune(&mut session, Time::now() - retention).await?;
    }
    deliveries::prune(&mut session, before).await?;
    sign_ins::prune(&mut session).await?;
    workers::prune(&mut session).await
}
