//! Building a repository in staging, and moving it into place.

use std::time::Duration;

use repoyard_base::ids::RepoId;
use repoyard_base::{Error, Result, Vcs};
use repoyard_store::storage::{Move, Sharing, Staging};
use repoyard_vcs::Backend;

use super::contents::{self, Snapshot};
use crate::events::{self, Event};
use crate::{Actor, Session, Yard};

/// A repository being built out of sight.
pub struct Draft {
    staging: Staging,
    pub backend: Box<dyn Backend>,
}

/// A complete repository, flushed and ready to be moved into place.
pub struct Built {
    staging: Staging,
    snapshot: Snapshot,
}

impl Draft {
    const FOLDER: &str = "repository";

    pub async fn empty(yard: &Yard, vcs: Vcs) -> Result<Self> {
        let staging = yard.storage.stage().await?;
        let backend = yard.tools.open(vcs, staging.path(Self::FOLDER));
        backend.init().await?;
        Ok(Self { staging, backend })
    }

    /// Copies a repository as it is at one moment. Also returns its snapshot, if that fits the copy.
    pub async fn copy_of(yard: &Yard, id: RepoId, patience: Duration) -> Result<(Self, Option<Snapshot>)> {
        let (_lock, source) = contents::lock_and_load(yard, &Actor::system(), id, Sharing::Shared, patience).await?;
        let snapshot = Snapshot::of(&source, &*source.open(yard)?).await?;
        let draft = Self::empty(yard, source.vcs).await?;
        let is_alike = draft.backend.copy_from(&yard.storage.path(&source.name)).await?;
        Ok((draft, is_alike.then_some(snapshot)))
    }

    /// `original` spares reading the history again if the draft is a copy of it.
    pub async fn finish(self, original: Option<Snapshot>) -> Result<Built> {
        self.staging.flush(Self::FOLDER).await?;
        let snapshot = match original {
            Some(original) => Snapshot { stamp: self.backend.stamp().await?, ..original },
            None => Snapshot::take(&*self.backend).await?,
        };
        Ok(Built { staging: self.staging, snapshot })
    }
}

impl Built {
    /// Makes a pending repository ready, at the name it has by now.
    pub async fn publish(self, session: &mut Session, id: RepoId) -> Result<()> {
        let ready = "UPDATE repos SET state = 'ready' WHERE id = $1 AND state = 'pending'";
        if session.touch(id, ready, vec![]).await? == 0 {
            return Err(Error::Conflict("the repository was removed meanwhile".to_owned()));
        }
        let repo = super::by_id(session, &Actor::system(), id).await?;
        session.move_at_commit(Move { from: self.staging.name(Draft::FOLDER), to: repo.name.clone() }).await?;
        session.keep(self.staging);
        events::record(session, id, &[Event::repo("created")]).await?;
        contents::store(session, &repo, &self.snapshot, "").await
    }
}
