//! Keeps the stored `last_changeset` in step with the disk.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_base::{Error, Result};
use repoyard_store::storage::{Lock, Sharing};
use repoyard_vcs::{Backend, Changeset, ChangesetId};

use super::chores::{self, CountStats, Repack};
use super::{Repo, State, push_mirrors, ref_events};
use crate::{Actor, Session, Yard};

/// What the database remembers of a repository's history.
#[derive(Clone)]
pub struct Snapshot {
    pub(super) stamp: String,
    pub(super) tip: Option<Changeset>,
    pub(super) needs_repack: bool,
    pub(crate) size: i64,
}

impl Snapshot {
    pub async fn take(backend: &dyn Backend) -> Result<Self> {
        // The stamp comes first: if the refs move in between, it is outdated and the tip is read again.
        let stamp = backend.stamp().await?;
        let (tip, needs_repack, size) = tokio::try_join!(backend.tip(), backend.needs_repack(), backend.size())?;
        Ok(Self { stamp, tip, needs_repack, size: size as i64 })
    }

    /// As [`Self::take`], for a repository that we did not make and may not be able to serve.
    pub async fn of_stranger(backend: &dyn Backend) -> Result<Self> {
        backend.check().await?;
        Self::take(backend).await
    }

    /// As [`Self::take`], but uses the stored tip if the refs have not moved.
    pub async fn of(repo: &Repo, backend: &dyn Backend) -> Result<Self> {
        match (backend.stamp().await?, repo.size) {
            (stamp, Some(size)) if repo.tip_stamp.as_ref() == Some(&stamp) => Ok(Self {
                stamp,
                tip: repo.tip.clone().map(|tip| tip.0),
                needs_repack: backend.needs_repack().await?,
                size,
            }),
            _ => Self::take(backend).await,
        }
    }

    pub(crate) fn into_columns(self) -> Result<(Option<String>, String)> {
        Ok((self.tip.as_ref().map(serde_json::to_string).transpose()?, self.stamp))
    }
}

/// The sole right to write to a repository, which also keeps it from being moved.
pub struct Writer {
    /// As it was once the lock was held.
    pub repo: Repo,
    pub backend: Box<dyn Backend>,
    /// Who pushes, for webhooks.
    pub pusher: Option<String>,
    /// The push mirrors through which the write has come.
    pub via: String,
    locks: Vec<Lock>,
}

impl Writer {
    /// Waits for other writers, then clears what a crashed one left.
    pub async fn open(yard: &Yard, actor: &Actor, id: RepoId, patience: Duration) -> Result<Self> {
        let (locks, repo) = lock_and_load(yard, actor, id, Sharing::Exclusive, patience).await?;
        let backend = repo.open(yard)?;
        backend.heal().await?;
        Ok(Self { repo, backend, pusher: None, via: String::new(), locks })
    }

    pub fn unlock(self) -> (Repo, Box<dyn Backend>) {
        (self.repo, self.backend)
    }

    /// Keeps others out until the session has committed, even if this is dropped before.
    pub fn last_through(&self, session: &mut Session) {
        self.locks.iter().for_each(|lock| session.hold(lock.clone()));
    }

    /// Notes that a write begins, so that the sweeper cleans up if this process dies.
    pub async fn announce(&self, yard: &Yard) -> Result<()> {
        let doubt = "UPDATE repos SET tip_doubted_at = $2 WHERE id = $1";
        let mut session = yard.session();
        session.record(doubt, params![self.repo.id, Time::now()]).await?;
        ref_events::remember(&mut session, self.repo.id, &*self.backend).await
    }

    /// Notes that files were added although the refs may not have moved.
    pub fn forget_size(&mut self) {
        self.repo.size = None;
    }

    /// As [`Self::conclude`], after upkeep. Returns the new size.
    pub async fn conclude_upkeep(&self, session: &mut Session) -> Result<i64> {
        // If this upkeep did not help, another would not either.
        let snapshot = Snapshot { needs_repack: false, ..Snapshot::take(&*self.backend).await? };
        self.store(session, &snapshot).await.map(|()| snapshot.size)
    }

    /// Reads the result of the write, then stores it in the session's transaction. Returns the new tip.
    pub async fn conclude(&self, session: &mut Session) -> Result<Option<ChangesetId>> {
        let snapshot = Snapshot::of(&self.repo, &*self.backend).await?;
        self.store(session, &snapshot).await?;
        Ok(snapshot.tip.map(|tip| tip.id))
    }

    async fn store(&self, session: &mut Session, snapshot: &Snapshot) -> Result<()> {
        ref_events::compare(session, self.repo.id, &*self.backend, self.pusher.as_deref()).await?;
        store(session, &self.repo, snapshot, &self.via).await
    }
}

/// Once this returns, the repository's folder is where its row says, and stays there.
pub async fn lock_and_load(
    yard: &Yard,
    actor: &Actor,
    id: RepoId,
    sharing: Sharing,
    patience: Duration,
) -> Result<(Vec<Lock>, Repo)> {
    let mut locks = vec![yard.storage.lock_repos(&[id], sharing, patience).await?];
    let repo = load_settled(yard, actor, id).await?;
    if let Some(store) = repo.open(yard)?.shared_store().await? {
        locks.push(yard.storage.lock_store(store, sharing, patience).await?);
    }
    Ok((locks, repo))
}

async fn load_settled(yard: &Yard, actor: &Actor, id: RepoId) -> Result<Repo> {
    let mut session = yard.session();
    session.confirm(actor).await?;
    let repo = super::by_id(&mut session, actor, id).await?;
    if !session.is_in_doubt(&repo.name).await? {
        return Ok(repo);
    }
    // A commit that was under way has ended once this transaction begins.
    session.begin_on(id).await?;
    let repo = super::by_id(&mut session, actor, id).await?;
    session.settle(&repo.name).await?;
    session.commit().await.map(|()| repo)
}

/// The caller holds the repository's lock, or nobody else knows it yet.
pub(super) async fn store(session: &mut Session, repo: &Repo, snapshot: &Snapshot, via: &str) -> Result<()> {
    let (tip, stamp) = snapshot.clone().into_columns()?;
    let update = "UPDATE repos SET tip = $2, tip_stamp = $3, size = $4, tip_doubted_at = NULL WHERE id = $1";
    session.touch(repo.id, update, params![tip, stamp, snapshot.size]).await?;
    if repo.tip_stamp != Some(stamp) {
        follow_change(session, repo, via).await?;
    }
    if snapshot.needs_repack {
        chores::request(session, Repack::default(), repo).await?;
    }
    Ok(())
}

async fn follow_change(session: &mut Session, repo: &Repo, via: &str) -> Result<()> {
    push_mirrors::note_change(session, &Actor::system(), repo, via).await?;
    if repo.enable_statistics {
        chores::request(session, CountStats {}, repo).await?;
    }
    Ok(())
}

/// Stores a snapshot taken without the repository's lock, unless a writer stored one since `old_stamp` was read.
pub(super) async fn store_unless_overtaken(
    session: &mut Session,
    id: RepoId,
    old_stamp: Option<&str>,
    snapshot: Snapshot,
) -> Result<()> {
    let size = snapshot.size;
    let (tip, stamp) = snapshot.into_columns()?;
    let update = "UPDATE repos SET tip = $2, tip_stamp = $3, size = $5 WHERE id = $1 AND COALESCE(tip_stamp, '') = $4";
    session.touch(id, update, params![tip, stamp, old_stamp.unwrap_or_default(), size]).await?;
    let repo = super::by_id(session, &Actor::system(), id).await?;
    // It may have been deleted since the snapshot was taken.
    if repo.state == State::Ready && old_stamp != Some(&stamp) {
        follow_change(session, &repo, "").await?;
    }
    Ok(())
}

/// Reads the history again, for a repository that was changed from outside.
pub async fn refresh(session: &mut Session, repo: &Repo) -> Result<()> {
    if repo.state == State::Pending {
        return Ok(());
    }
    let snapshot = Snapshot::take(&*repo.open(&session.yard)?).await?;
    store_unless_overtaken(session, repo.id, repo.tip_stamp.as_deref(), snapshot).await
}

/// Cleans up after writers that died.
pub(crate) async fn settle_doubts(yard: &Yard) -> Result<()> {
    let doubted = "SELECT id FROM repos WHERE tip_doubted_at IS NOT NULL AND state = 'ready' LIMIT 100";
    for id in yard.session().all(doubted, vec![]).await? {
        let mut session = yard.session();
        let settled = async {
            let writer = Writer::open(yard, &Actor::system(), id, Duration::ZERO).await?;
            writer.conclude(&mut session).await?;
            session.commit().await
        };
        match settled.await {
            Ok(()) | Err(Error::Busy(_) | Error::Stuck(_)) => {}
            Err(error) if error.is_passing() => return Err(error),
            Err(error) => {
                tracing::error!(repo = %id, "cannot clean up after an interrupted write: {error}");
                session.record("UPDATE repos SET tip_doubted_at = NULL WHERE id = $1", params![id]).await?;
            }
        }
        session.commit().await?;
    }
    Ok(())
}
