//! The results of reads, kept for as long as the database's version shows them to be current.

use repoyard_base::cache::Cache;
use repoyard_base::ids::{RepoId, UserId};
use repoyard_domain::{Actor, Version};

use super::Spool;

/// Whose state, tip, lock and mirror health a result shows.
#[derive(Clone, Copy)]
pub enum Shows {
    NoRepo,
    Repo(RepoId),
    AnyRepo,
}

impl Shows {
    fn touches(self, version: &Version) -> i64 {
        match self {
            Self::NoRepo => 0,
            Self::Repo(repo) => version.touches_of(repo),
            Self::AnyRepo => version.touches(),
        }
    }
}

#[derive(Clone)]
struct Entry {
    result: Spool,
    shows: Shows,
    /// What [`Shows::touches`] was before the result was read.
    touches: i64,
}

/// A user, and whether they came by a key that expires, which sees less.
type Caller = (UserId, bool);

fn caller(actor: &Actor) -> Caller {
    (actor.id, actor.expiring_key().is_some())
}

/// By generation, caller and call.
pub struct Results(Cache<(i64, Caller, String), Entry>);

impl Default for Results {
    fn default() -> Self {
        Self(Cache::with_megabytes(8))
    }
}

impl Results {
    pub fn get(&self, now: &Version, actor: &Actor, call: &str) -> Option<Spool> {
        let Entry { result, shows, touches } = self.0.get(&(now.generation, caller(actor), call.to_owned()))?;
        (shows.touches(now) == touches).then_some(result)
    }

    /// `before` is a version from before the result was read.
    pub fn keep(&self, before: &Version, actor: &Actor, call: String, result: Spool, shows: Shows) {
        let bytes = result.weight() + call.len();
        self.0.insert(
            (before.generation, caller(actor), call),
            Entry { result, shows, touches: shows.touches(before) },
            bytes,
        );
    }
}
