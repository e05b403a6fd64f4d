//! Pulls from an upstream or a fork's parent.
//!
//! The transfer goes into staging. Storing it moves refs towards the upstream's, so a second run
//! finds nothing to do or finishes what the first began.

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use repoyard_domain::Actor;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::mirror::large_files::Haul;
use repoyard_domain::mirror::{self, Pull, health};
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::{chores, push_mirrors};
use repoyard_vcs::{Source, Transfer};

use super::PATIENCE;

pub async fn run(lease: &Lease, work: &Pull) -> Result<()> {
    let sealed_uri = work.sealed_uri.as_deref();
    let yard = &lease.yard;
    let system = Actor::system();
    authorize(lease, sealed_uri).await?;
    // Opening clears a crashed write, which must not count as history that we have.
    let (repo, backend) = Writer::open(yard, &system, lease.job.repo_id, PATIENCE).await?.unlock();
    let source = mirror::source(yard, &repo, sealed_uri).await?;
    let stamp = backend.stamp().await?;
    let last_seen = if sealed_uri.is_none() { mirror::last_seen(&*backend).await? } else { None };
    let transfer = Transfer { last_seen: last_seen.as_ref(), ..lease.transfer(&source) };
    let fetch = async {
        let incoming = backend.fetch(transfer).await?;
        Ok((Haul::fetch(yard, &repo, &*backend, &incoming, transfer).await, incoming))
    };
    let fetched: Result<_> = fetch.await;

    // No lock was held meanwhile, so that a slow upstream holds up no push and no rename.
    let mut writer =
        Writer::open(yard, &system, repo.id, if fetched.is_ok() { 60 * PATIENCE } else { PATIENCE }).await?;
    let parent_moved = match &source {
        Source::Local(before) => {
            !matches!(&mirror::source(yard, &writer.repo, None).await?, Source::Local(now) if now == before)
        }
        Source::Remote(_) => false,
    };
    if writer.repo.name != repo.name || parent_moved {
        return Err(Error::Busy("a repository was moved during the pull".to_owned()));
    }
    let (haul, incoming) = fetched?;

    authorize(lease, sealed_uri).await?;
    lease.begin_publishing().await?;
    if !incoming.is_unchanged || writer.backend.stamp().await? != stamp {
        writer.announce(yard).await?;
    }
    let pulled = mirror::apply(yard, &*writer.backend, &incoming, haul, sealed_uri.is_none()).await?;
    let mut session = yard.session();
    if pulled.large_files.fetched > 0 {
        writer.forget_size();
    }
    writer.conclude(&mut session).await?;
    if pulled.large_files.fetched > 0 {
        push_mirrors::note_change(&mut session, &system, &writer.repo, "").await?;
    }
    health::note_shortfall(&mut session, &writer.repo, &pulled.large_files.missing).await?;
    if !pulled.replaced.is_empty() {
        chores::schedule(&mut session, &writer.repo, Time::now() + yard.settings.kept_tip_retention).await?;
    }
    if sealed_uri.is_none() {
        health::note_success(&mut session, repo.id).await?;
    }
    lease.succeed(session, work, pulled).await
}

/// A pull from the repository's own source gives nobody anything, and may stand for many callers and the health.
async fn authorize(lease: &Lease, sealed_uri: Option<&str>) -> Result<()> {
    match sealed_uri {
        Some(_) => lease.actor(&mut lease.yard.session()).await?.require_admin(),
        None => Ok(()),
    }
}
