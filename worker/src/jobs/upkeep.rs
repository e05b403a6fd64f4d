//! Repacks, prunes and verifies a repository.
//!
//! The slow part works on a hard-linked copy, so pushes go on. Every step leaves all that a ref leads to in place, so a
//! second run only does the work again.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result, Vcs};
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::mirror::{kept, large_files};
use repoyard_domain::repos::chores::{self, Maintain, Maintained, Overhauled, Repack};
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::{self, borrowing};
use repoyard_domain::{Actor, Session};
use repoyard_vcs::Tidying;

use super::PATIENCE;

const FINDINGS_SHOWN: usize = 12;

pub async fn repack(lease: &Lease, work: &Repack) -> Result<()> {
    let tidying = Tidying { grace: lease.yard.settings.prune_after, is_thorough: work.is_thorough };
    let (session, _writer, _) = overhaul(lease, tidying, false).await?;
    lease.succeed(session, work, Maintained {}).await
}

pub async fn maintain(lease: &Lease, work: &Maintain) -> Result<()> {
    let grace = if work.prune_now { Duration::ZERO } else { lease.yard.settings.prune_after };
    let (session, _writer, sizes) = overhaul(lease, Tidying { grace, is_thorough: true }, work.verify).await?;
    lease.succeed(session, work, sizes).await
}

/// Returns the transaction in which to end the job, and the lock to hold until then.
async fn overhaul(lease: &Lease, tidying: Tidying, verify: bool) -> Result<(Session, Writer, Overhauled)> {
    let yard = &lease.yard;
    authorize(lease).await?;
    let writer = Writer::open(yard, &Actor::system(), lease.job.repo_id, PATIENCE).await?;
    let size_before = writer.backend.size().await? as i64;
    let next_expiry = kept::expire(yard, &writer).await?;
    if writer.repo.vcs == Vcs::Git {
        // Otherwise the new pack would hold everything that is borrowed once more, each time.
        writer.backend.stand_alone().await?;
    }
    let stamp = writer.backend.stamp().await?;
    let mut overhaul = writer.backend.begin_overhaul().await?;
    let (repo, backend) = writer.unlock();

    if verify {
        lease.progress.set("verifying", None);
        require_sound(overhaul.verify().await?)?;
        let findings = large_files::verify(&repo, &*backend).await;
        if repos::by_id(&mut yard.session(), &Actor::system(), repo.id).await?.name != repo.name {
            return Err(Error::Busy("the repository was moved while it was verified".to_owned()));
        }
        require_sound(findings?)?;
    }
    lease.progress.set("repacking", None);
    if overhaul.repack(tidying).await? {
        borrowing::release_from(yard, vec![repo.name]).await?;
    }

    let writer = Writer::open(yard, &Actor::system(), repo.id, 60 * PATIENCE).await?;
    authorize(lease).await?;
    lease.begin_publishing().await?;
    let was_left_alone = writer.backend.stamp().await? == stamp;
    let unreachable_since = overhaul.apply(&yard.storage.path(&writer.repo.name)).await?;
    let mut session = yard.session();
    let size_after = writer.conclude_upkeep(&mut session).await?;
    // A push that came in between may have set the time for what it dropped.
    if tidying.is_thorough && was_left_alone {
        chores::clear_schedule(&mut session, repo.id).await?;
    }
    let grace_ends = unreachable_since.map(|since| since + yard.settings.prune_after);
    if let Some(due) = grace_ends.into_iter().chain(next_expiry).min() {
        chores::schedule(&mut session, &writer.repo, due.max(Time::now() + least_pause(lease))).await?;
    }
    Ok((session, writer, Overhauled { size_before, size_after }))
}

/// So that a repository in which something is always due, or can never be pruned, is not repacked without end.
fn least_pause(lease: &Lease) -> Duration {
    lease.yard.settings.prune_after / 4
}

async fn authorize(lease: &Lease) -> Result<()> {
    match lease.job.user_name {
        Some(_) => lease.actor(&mut lease.yard.session()).await?.require_admin(),
        None => Ok(()),
    }
}

fn require_sound(findings: Vec<String>) -> Result<()> {
    if findings.is_empty() {
        return Ok(());
    }
    let shown = findings[..findings.len().min(FINDINGS_SHOWN)].join("; ");
    Err(Error::Vcs(format!("the repository is damaged, and was left as it is: {shown}")))
}
