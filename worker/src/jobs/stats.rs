//! Counts a repository's commits and measures its files.
//!
//! The result replaces the previous one whole.

use repoyard_base::Result;
use repoyard_domain::Actor;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::chores::{CountStats, Maintained};
use repoyard_domain::repos::{self, stats};
use repoyard_vcs::{Revision, Stats};

pub async fn run(lease: &Lease, work: &CountStats) -> Result<()> {
    let system = Actor::system();
    let mut session = lease.yard.session();
    let repo = repos::by_id(&mut session, &system, lease.job.repo_id).await?;
    let backend = repo.open(&lease.yard)?;
    lease.progress.set("counting", None);
    let count = async {
        let landing = Revision::parse(&repo.landing_rev).find(&*backend).await?;
        match landing.or(backend.tip().await?.map(|tip| tip.id)) {
            Some(id) => backend.stats(&id).await,
            None => Ok(Stats::default()),
        }
    };
    let counted = count.await;
    if repos::by_id(&mut session, &system, repo.id).await?.name != repo.name {
        return Err(repoyard_base::Error::Busy("the repository was moved while it was read".to_owned()));
    }
    stats::store(&mut session, repo.id, &counted?).await?;
    lease.succeed(session, work, Maintained {}).await
}
