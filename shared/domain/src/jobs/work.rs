//! What the queue needs to know of a kind of job. Each kind stands with its subject, and `kinds` lists them.

use repoyard_base::Result;
use repoyard_base::ids::RepoId;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Job;
use crate::{Actor, Session};

/// A job's payload. It and its outcome are stored as JSON, and later releases must read both: add only fields with a default.
pub trait Work: Serialize + DeserializeOwned + Send + Sync {
    /// The job's `method`.
    const METHOD: &str;

    /// Whether its repository is pending, so that ending without a result frees a name, which changes the site.
    const HOLDS_A_NAME: bool = false;
    /// Whether it needs its repository's `git` or `hg`.
    const RUNS_A_PROGRAM: bool = true;

    /// The job's result, in no dialect's words.
    type Outcome: Serialize + DeserializeOwned + Send + Sync;

    /// Whether one waiting job of this kind per repository is enough.
    fn merges(&self) -> bool {
        false
    }

    /// Another repository that the job reads, whose earlier jobs it waits for.
    fn source(&self) -> Option<RepoId> {
        None
    }

    /// Whether the audit log should show that the job ended so.
    fn is_audited(&self, outcome: &Self::Outcome) -> bool;

    /// Runs in the transaction that ends the job without a result. `failure` is `None` if it was cancelled.
    fn when_unfinished(
        &self,
        _: &mut Session,
        _: RepoId,
        _failure: Option<&str>,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Checks that the actor could ask for this now, and takes back what [`Self::when_unfinished`] gave up.
    fn prepare_retry(
        &mut self,
        session: &mut Session,
        actor: &Actor,
        job: &Job,
    ) -> impl Future<Output = Result<()>> + Send;
}
