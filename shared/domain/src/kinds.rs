//! The list of the kinds of job, for code that has a job's row and needs its payload.

use futures::future::BoxFuture;
use repoyard_base::ids::JobId;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};

use crate::context::{Kind, Kinds, Unfinished};
use crate::directory_sync::SyncLdap;
use crate::jobs::{self, Job, Work};
use crate::mirror::Pull;
use crate::repos::adoption::Rescan;
use crate::repos::chores::{CountStats, Maintain, Repack};
use crate::repos::creation::{Create, Fork};
use crate::repos::push_mirrors::Push;
use crate::repos::trash::Delete;
use crate::{Actor, Session};

macro_rules! kinds {
    ($($kind:ident),+) => {
        /// A job's payload, whatever its kind.
        pub enum Task {
            $($kind($kind),)+
            /// From a newer release. It is left to that release's workers.
            Unknown,
        }

        pub const METHODS: &[&str] = &[$($kind::METHOD),+];

        impl Task {
            fn decode(method: &str, payload: &str) -> Result<Self> {
                match method {
                    $($kind::METHOD => Ok(Self::$kind(serde_json::from_str(payload)?)),)+
                    _ => Ok(Self::Unknown),
                }
            }
        }

        pub(crate) const KINDS: Kinds = Kinds {
            known: &[$(Kind {
                method: $kind::METHOD,
                holds_a_name: $kind::HOLDS_A_NAME,
                runs_a_program: $kind::RUNS_A_PROGRAM,
            }),+],
            when_unfinished,
        };

        fn when_unfinished<'a>(session: &'a mut Session, job: Unfinished<'a>) -> BoxFuture<'a, Result<()>> {
            Box::pin(async move {
                match Task::decode(job.method, job.payload)? {
                    $(Task::$kind(work) => work.when_unfinished(session, job.repo, job.failure).await,)+
                    Task::Unknown => Ok(()),
                }
            })
        }

        /// Queues a failed or cancelled job again, if the actor could make its call now.
        pub async fn retry(session: &mut Session, actor: &Actor, id: JobId) -> Result<Job> {
            let job = jobs::get(session, actor, id).await?;
            jobs::begin_to_end(session, &job).await?;
            let job = jobs::get(session, actor, id).await?;
            match Task::of(&job)? {
                $(Task::$kind(work) => jobs::retry(session, actor, &job, work).await,)+
                Task::Unknown => Err(job.unknown_kind()),
            }
        }
    };
}

kinds!(Pull, Create, Fork, Delete, Rescan, CountStats, Repack, Maintain, Push, SyncLdap);

impl Task {
    pub fn of(job: &Job) -> Result<Self> {
        Self::decode(&job.method, &job.payload)
    }
}

/// Reads the argument `method`, in any letter case.
pub fn method_named(text: &str) -> Result<&'static str> {
    let found = METHODS.iter().copied().find(|method| method.eq_ignore_ascii_case(text.trim()));
    found.ok_or_else(|| {
        Error::invalid("method", format!("`{}` is not one of {}", shorten(text, 60), METHODS.join(", ")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn released_payloads_stay_readable() {
        let released = [
            (r#"{"kind":"pull","sealed_uri":null}"#, "pull"),
            (r#"{"kind":"create","groups":[1]}"#, "create_repo"),
            (r#"{"kind":"fork","source":1,"source_name":"a","groups":[]}"#, "fork_repo"),
            (r#"{"kind":"delete","forks":"detach"}"#, "delete_repo"),
            (r#"{"kind":"rescan","remove_obsolete":false,"dry_run":true}"#, "rescan_repos"),
            (r#"{"kind":"stats"}"#, "update_stats"),
            (r#"{"kind":"repack"}"#, "repack"),
        ];
        for (payload, method) in released {
            assert!(Task::decode(method, payload).is_ok(), "{payload}");
        }
    }
}
