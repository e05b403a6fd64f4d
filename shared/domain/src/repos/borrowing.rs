//! Adopted repositories that use another's data: Git's alternates and Mercurial's shares.
//!
//! They stay as they are until something would break the tie, and are then given their own copy.

use std::path::PathBuf;

use repoyard_base::ids::RepoId;
use repoyard_base::names::{Ref, fold};
use repoyard_base::{Error, Result, Vcs, blocking};
use repoyard_store::db::id_list;
use repoyard_store::storage::{Sharing, Storage};
use repoyard_vcs::{Lender, Lookup};

use super::contents::{self, Writer};
use super::{CALL_PATIENCE, Repo, State};
use crate::{Actor, Session, Yard};

record! {
    struct Suspect {
        id: RepoId = "id",
        name: String = "name",
        vcs: Vcs = "vcs",
        state: State = "state",
    }
}

struct Seen {
    repo: Suspect,
    /// Without symbolic links.
    path: PathBuf,
    lenders: Vec<Lender>,
}

/// Leaves out those whose folder cannot be read just now.
async fn look(yard: &Yard) -> Result<Vec<Seen>> {
    let sql = format!("SELECT {} FROM repos WHERE may_borrow = 1 AND state IN ('ready', 'deleted')", Suspect::COLUMNS);
    let suspects: Vec<Suspect> = yard.session().all(&sql, vec![]).await?;
    if suspects.is_empty() {
        return Ok(Vec::new());
    }
    let storage = yard.storage.clone();
    let see = move |repo: Suspect| {
        let name = if repo.state == State::Deleted { Storage::trash_name(repo.id) } else { repo.name.clone() };
        let path = storage.path(&name).canonicalize().ok()?;
        Some(Seen { lenders: repoyard_vcs::lenders(repo.vcs, &path).ok()?, path, repo })
    };
    blocking(move || Ok(suspects.into_iter().filter_map(see).collect())).await
}

/// Frees every borrower that would break if these repositories or groups were moved, or lost objects.
///
/// It takes the borrowers' locks, so call it before taking any.
pub async fn release_from(yard: &Yard, names: Vec<String>) -> Result<()> {
    let mut borrowers = look(yard).await?;
    borrowers.retain(|seen| !seen.lenders.is_empty());
    if borrowers.is_empty() {
        return Ok(());
    }
    let storage = yard.storage.clone();
    let resolve = move |name: String| storage.path(&name).canonicalize().ok();
    let moving: Vec<_> = blocking(move || Ok(names.into_iter().filter_map(resolve).collect())).await?;
    let moves = |path: &PathBuf| moving.iter().any(|moving| path.starts_with(moving));
    for Seen { repo, path, lenders } in borrowers {
        if lenders.iter().any(|lender| moves(&lender.path) || (lender.is_relative && moves(&path))) {
            // The borrower may be one that the caller must not know of.
            free(yard, &repo, path).await.map_err(|error| {
                tracing::error!(
                    repo = repo.name,
                    "cannot give it its own copy of what it borrows: {}",
                    error.detailed()
                );
                let cause = "a repository that shares its data could not be given its own copy".to_owned();
                if error.is_passing() {
                    Error::Busy(cause)
                } else {
                    Error::Conflict(format!("{cause}; the log says why"))
                }
            })?;
        }
    }
    Ok(())
}

async fn free(yard: &Yard, repo: &Suspect, path: PathBuf) -> Result<()> {
    if repo.state == State::Ready {
        return Writer::open(yard, &Actor::system(), repo.id, CALL_PATIENCE).await?.backend.stand_alone().await;
    }
    let backend = yard.tools.open(repo.vcs, path);
    let mut _locks = vec![yard.storage.lock_repos(&[repo.id], Sharing::Exclusive, CALL_PATIENCE).await?];
    if let Some(store) = backend.shared_store().await? {
        _locks.push(yard.storage.lock_store(store, Sharing::Exclusive, CALL_PATIENCE).await?);
    }
    backend.stand_alone().await
}

pub(super) async fn note_borrowers(session: &mut Session, names: &[String]) -> Result<()> {
    for name in names {
        session.record("UPDATE repos SET may_borrow = 1 WHERE name_key = $1", params![fold(name)]).await?;
    }
    Ok(())
}

/// Keeps `last_changeset` right for repositories that share a store, and stops watching those that stand alone.
pub(crate) async fn watch(yard: &Yard) -> Result<()> {
    let seen = look(yard).await?;
    let root = tokio::fs::canonicalize(yard.storage.root()).await.unwrap_or_default();
    let mut session = yard.session();
    for Seen { repo, lenders, .. } in seen.iter().filter(is_mercurial) {
        let name_of = |lender: &Lender| Some(lender.path.parent()?.strip_prefix(&root).ok()?.to_str()?.to_owned());
        let sharer = lenders.first().and_then(name_of).map(Ref::Name);
        for wanted in [Ref::Id(repo.id.0)].into_iter().chain(sharer) {
            let Some(repo) = super::find(&mut session, &Actor::system(), &wanted).await? else { continue };
            match refresh(&mut session, &repo, !lenders.is_empty()).await {
                Err(error) if error.is_passing() => return Err(error),
                // A rescan reports it.
                _ => session.commit().await?,
            }
        }
    }
    let alone: Vec<_> = seen.iter().filter(|seen| seen.lenders.is_empty()).map(|seen| seen.repo.id.0).collect();
    for ids in alone.chunks(1000) {
        session.begin().await?;
        session
            .record(&format!("UPDATE repos SET may_borrow = 0 WHERE id IN ({})", id_list(ids.to_vec())), vec![])
            .await?;
        session.commit().await?;
    }
    Ok(())
}

fn is_mercurial(seen: &&Seen) -> bool {
    seen.repo.vcs == Vcs::Hg
}

async fn refresh(session: &mut Session, repo: &Repo, is_shared: bool) -> Result<()> {
    let backend = repo.open(&session.yard)?;
    let is_outdated = match &repo.tip {
        _ if is_shared => repo.tip_stamp != Some(backend.stamp().await?),
        // The first release could store a secret changeset, and this is the one look that its repositories get.
        Some(tip) => backend.lookup(&Lookup::Hash(tip.0.id.to_string())).await?.is_none(),
        None => false,
    };
    if is_outdated { contents::refresh(session, repo).await } else { Ok(()) }
}
