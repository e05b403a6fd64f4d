//! What a handler has to tell the dispatcher along with its result. Its return type does not let it forget.

use repoyard_base::ids::{JobId, RepoId};

use crate::state::Shows;

/// The result of a read that can be answered from the cache next time.
pub struct Cached<R> {
    pub result: R,
    /// `None` if it must not be kept.
    pub shows: Option<Shows>,
}

impl<R> Cached<R> {
    /// For a result from the database alone.
    pub fn showing(shows: Shows, result: R) -> Self {
        Self { result, shows: Some(shows) }
    }

    /// For one that depends on the disk or the time.
    pub fn not_this_time(result: R) -> Self {
        Self { result, shows: None }
    }
}

/// The result of a call that can change something, and how the audit log files it.
pub struct Change<R> {
    pub result: R,
    pub subject: Subject,
    /// The job that the call queued.
    pub job: Option<JobId>,
}

pub enum Subject {
    /// The call only looked, and is not audited.
    Nothing,
    Site,
    Repo(RepoId, String),
}

impl<R> Change<R> {
    pub fn to_repo((id, name): (RepoId, &str), result: R) -> Self {
        Self { result, subject: Subject::Repo(id, name.to_owned()), job: None }
    }

    /// For a change that concerns no single repository.
    pub fn to_site(result: R) -> Self {
        Self { result, subject: Subject::Site, job: None }
    }

    pub fn none(result: R) -> Self {
        Self { result, subject: Subject::Nothing, job: None }
    }

    pub fn with_job(self, job: impl Into<Option<JobId>>) -> Self {
        Self { job: job.into(), ..self }
    }
}
