//! The jobs that the server gives itself after a repository has changed.

use repoyard_base::Result;
use serde::{Deserialize, Serialize};

use super::Repo;
use crate::jobs::{self, Job, Work};
use crate::{Actor, Session};

/// The outcome of a chore.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "maintained")]
pub struct Maintained {}

/// Counts commits and measures files.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "stats")]
pub struct CountStats {}

impl Work for CountStats {
    const METHOD: &str = "update_stats";
    type Outcome = Maintained;

    fn merges(&self) -> bool {
        true
    }

    fn is_audited(&self, _: &Maintained) -> bool {
        false
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        actor.require_admin()?;
        super::require_still_there(session, actor, job).await
    }
}

/// Gathers packs and loose objects.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "repack")]
pub struct Repack {}

impl Work for Repack {
    const METHOD: &str = "repack";
    type Outcome = Maintained;

    fn merges(&self) -> bool {
        true
    }

    fn is_audited(&self, _: &Maintained) -> bool {
        false
    }

    async fn prepare_retry(&mut self, session: &mut Session, actor: &Actor, job: &Job) -> Result<()> {
        actor.require_admin()?;
        super::require_still_there(session, actor, job).await
    }
}

pub(crate) async fn request(session: &mut Session, chore: impl Work, repo: &Repo) -> Result<()> {
    jobs::submit(session, &Actor::system(), chore, Some(repo.label())).await.map(drop)
}
