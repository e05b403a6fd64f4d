//! Brings a repository's push mirrors up to date.
//!
//! A push moves the target's refs to ours and changes nothing here, so a second run finds nothing to do.

use repoyard_base::{Error, Result};
use repoyard_domain::Actor;
use repoyard_domain::jobs::lease::Lease;
use repoyard_domain::repos::chores::Maintained;
use repoyard_domain::repos::contents::Writer;
use repoyard_domain::repos::push_mirrors::{self, Push, PushMirror};
use repoyard_domain::repos::{self};
use repoyard_vcs::{Backend, Manner, Source, Transfer};

use super::PATIENCE;

pub async fn run(lease: &Lease, work: &Push) -> Result<()> {
    let mut errors = Vec::new();
    for id in behind(lease).await?.iter().map(|mirror| mirror.id) {
        // It may have been removed while an earlier one was served.
        let Some(mirror) = behind(lease).await?.into_iter().find(|mirror| mirror.id == id) else { continue };
        match send(lease, &mirror).await {
            Err(error @ (Error::Busy(_) | Error::Stuck(_) | Error::Disconnected { .. })) => return Err(error),
            sent => {
                let error = sent.err().map(reword);
                mirror.note(&lease.yard, error.as_ref()).await?;
                errors.extend(error);
            }
        }
    }
    match errors.into_iter().max_by_key(Error::is_passing) {
        Some(error) => Err(error),
        None => lease.succeed(lease.yard.session(), work, Maintained {}).await,
    }
}

async fn behind(lease: &Lease) -> Result<Vec<PushMirror>> {
    let mirrors = push_mirrors::list(&mut lease.yard.session(), lease.job.repo_id).await?;
    Ok(mirrors.into_iter().filter(PushMirror::is_behind).collect())
}

async fn send(lease: &Lease, mirror: &PushMirror) -> Result<()> {
    let yard = &lease.yard;
    let target = mirror.authorized_target(&mut yard.session()).await?;
    let target = Source::Remote(yard.tools.network().check(target).await?.into());
    // Opening clears a crashed write. No lock is held from then on, so that a slow target holds up no push.
    let (repo, backend) = Writer::open(yard, &Actor::system(), mirror.repo_id, PATIENCE).await?.unlock();
    let manner = Manner { overwrites: mirror.overwrites, deletes: mirror.deletes, via: &mirror.chain(yard) };
    let send = async {
        let transfer = lease.transfer(&target);
        let large = if mirror.sends_large_files { send_large_files(&*backend, transfer).await } else { Ok(()) };
        // A target that will never take them still gets the history.
        if !large.as_ref().is_err_and(Error::is_passing) {
            lease.progress.set("pushing", None);
            backend.send(transfer, manner).await?;
        }
        large
    };
    let sent = send.await;
    if repos::by_id(&mut yard.session(), &Actor::system(), repo.id).await?.name != repo.name {
        return Err(Error::Busy("the repository was moved during the push".to_owned()));
    }
    sent
}

/// Only those that history names, so that one which was taken off every branch is not published.
async fn send_large_files(backend: &dyn Backend, transfer: Transfer<'_>) -> Result<()> {
    let store = backend.large_store().await?;
    if !store.is_used().await? {
        return Ok(());
    }
    let (held, _) = store.held_and_lacking(backend.pointers().await?).await?;
    if held.is_empty() { Ok(()) } else { backend.send_large(transfer, &held).await }
}

/// The way there is a pull's, and so are its words.
fn reword(error: Error) -> Error {
    match error {
        Error::Upstream { message, passing } => Error::Upstream {
            message: message.replace("the upstream", "the target").replace("`clone_uri`", "`push_uri`"),
            passing,
        },
        Error::Invalid { cause, .. } => Error::invalid("push_uri", cause),
        error => error,
    }
}
