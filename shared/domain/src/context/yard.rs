//! An open installation: its settings, database, repository root and queue.

use std::ops::Deref;
use std::sync::Arc;

use futures::future::BoxFuture;
use repoyard_base::Result;
use repoyard_base::ids::RepoId;
use repoyard_base::secrets::Vault;
use repoyard_base::settings::Settings;
use repoyard_store::Unit;
use repoyard_store::db::Db;
use repoyard_store::queue::Queue;
use repoyard_store::storage::Storage;
use repoyard_vcs::{Network, Tools};

use crate::{Precedence, Session};

/// How the site's dialect places things.
#[derive(Clone, Copy, Debug)]
pub struct Conventions {
    pub create_missing_groups: bool,
    /// Whether rights on a group let one create in it without the global permission.
    pub group_rights_suffice: bool,
}

/// A job that is ending without a result.
pub(crate) struct Unfinished<'a> {
    pub method: &'a str,
    pub payload: &'a str,
    pub repo: RepoId,
    /// `None` if it was cancelled.
    pub failure: Option<&'a str>,
}

/// What the queue asks of a job's kind. It is handed in from above, since the queue knows no kind.
pub(crate) struct Kinds {
    pub known: &'static [Kind],
    pub when_unfinished: for<'a> fn(&'a mut Session, Unfinished<'a>) -> BoxFuture<'a, Result<()>>,
}

/// The constants of `jobs::Work`.
pub(crate) struct Kind {
    pub method: &'static str,
    pub holds_a_name: bool,
    pub runs_a_program: bool,
}

impl Kinds {
    pub fn find(&self, method: &str) -> Option<&Kind> {
        self.known.iter().find(|kind| kind.method == method)
    }
}

#[derive(Clone)]
pub struct Yard(Arc<Parts>);

pub struct Parts {
    pub settings: Settings,
    pub db: Db,
    pub vault: Vault,
    pub storage: Storage,
    pub queue: Queue,
    pub tools: Tools,
    pub precedence: Precedence,
    pub(crate) conventions: Conventions,
    pub(crate) kinds: Kinds,
}

impl Deref for Yard {
    type Target = Parts;
    fn deref(&self) -> &Parts {
        &self.0
    }
}

impl Yard {
    pub(crate) async fn connect(
        settings: Settings,
        precedence: Precedence,
        conventions: Conventions,
        kinds: Kinds,
    ) -> Result<Self> {
        let db = Db::open(&settings).await?;
        let (uid, vault) = repoyard_store::identify(&db, &settings).await?;
        let storage = Storage::new(settings.repo_root.clone(), uid.clone());
        let queue = Queue::new(settings.redis_url.as_ref(), &uid)?;
        let tools = Tools::new(Arc::new(storage.clone()), Network::new(&settings, &vault)?, settings.clone_cache_bytes);
        Ok(Self(Arc::new(Parts { settings, db, vault, storage, queue, tools, precedence, conventions, kinds })))
    }

    pub fn session(&self) -> Session {
        self.session_on(self.db.clone())
    }

    pub(crate) fn session_on(&self, db: Db) -> Session {
        Session::new(self.clone(), Unit::new(db, self.storage.clone(), self.queue.clone()))
    }

    pub(crate) async fn mark_root(&self, session: &mut Session) -> Result<()> {
        self.storage.mark().await?;
        session.record("UPDATE installation SET root_marked = 1", vec![]).await.map(drop)
    }

    /// Whether every part that requests depend on answers, and a line of JSON that says which does not.
    ///
    /// `own` is a further part with its name, which only some processes have.
    pub async fn readiness(&self, own: Option<(&str, Result<()>)>) -> (bool, String) {
        let (database, queue, storage) =
            tokio::join!(self.db.check(), self.queue.check(), self.storage.check_writable());
        let parts: Vec<_> =
            [("database", database), ("queue", queue), ("storage", storage)].into_iter().chain(own).collect();
        let is_ready = parts.iter().all(|(_, check)| check.is_ok());
        let word = |check: Result<()>| check.map_or_else(|error| error.to_string(), |()| "ok".to_owned());
        let report: serde_json::Value = parts.into_iter().map(|(name, check)| (name, word(check))).collect();
        (is_ready, format!("{report}\n"))
    }
}
