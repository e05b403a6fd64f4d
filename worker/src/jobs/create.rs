//! Clones a new repository from its upstream.
//!
//! Every attempt builds in a staging folder of its own, and only the commit that ends the job moves one into place.

use repoyard_base::{Error, Result, Vcs};
use repoyard_domain::Actor;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::mirror::large_files::{Carried, Haul};
use repoyard_domain::mirror::{self, health};
use repoyard_domain::repos::creation::{Create, Created};
use repoyard_domain::repos::draft::Draft;
use repoyard_domain::repos::{self, update};
use repoyard_vcs::{Source, Transfer};

pub async fn run(lease: &Lease, work: &Create) -> Result<()> {
    let yard = &lease.yard;
    let mut session = lease.yard.session();
    let repo = repos::by_id(&mut session, &Actor::system(), lease.job.repo_id).await?;
    let actor = lease.actor(&mut session).await?;
    if let Some(upstream) = repo.upstream(yard)? {
        update::require_right_to_use(&actor, &upstream)?;
    }
    session.on_behalf_of(&actor);
    let source = mirror::source(yard, &repo, None).await?;
    let draft = Draft::empty(yard, repo.vcs).await?;
    let transfer = Transfer { is_into_draft: true, ..lease.transfer(&source) };
    let incoming = draft.backend.fetch(transfer).await.map_err(|error| with_remedy(error, repo.vcs, &source))?;
    let haul = Haul::fetch(yard, &repo, &*draft.backend, &incoming, transfer).await;
    lease.progress.set("storing", None);
    let pulled = mirror::apply(yard, &*draft.backend, &incoming, haul, true).await?;
    draft.finish(None).await?.publish(&mut session, repo.id).await?;
    health::note_success(&mut session, repo.id).await?;
    let Carried { fetched, missing } = pulled.large_files;
    health::note_shortfall(&mut session, &repo, &missing).await?;
    let created = Created { broken: pulled.broken, fetched_large_files: fetched, missing_large_files: missing };
    lease.succeed(session, work, created).await
}

/// Mercurial is the manuals' default, so that is how a Git address given without `repo_type` is tried.
fn with_remedy(error: Error, vcs: Vcs, source: &Source) -> Error {
    let looks_like_git = matches!(source, Source::Remote(checked) if checked.upstream.looks_like_git());
    match error {
        Error::Upstream { message, passing } if vcs == Vcs::Hg && (looks_like_git || !passing) => {
            let message = format!("{message}. It was asked for as Mercurial; if it is Git, give `repo_type` as git");
            Error::Upstream { message, passing }
        }
        error => error,
    }
}
