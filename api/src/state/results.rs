//! The results of reads, kept for as long as the database's version shows them to be current.

use bytes::Bytes;
use repoyard_base::cache::Cache;
use repoyard_base::ids::{RepoId, UserId};
use repoyard_domain::{Actor, Mark, Version};

/// Whose tip, lock and mirror health a result shows.
#[derive(Clone, Copy)]
pub enum Shows {
    NoRepo,
    Repo(RepoId),
    AnyRepo,
}

#[derive(Clone)]
struct Entry {
    result: Bytes,
    shows: Shows,
    read_at: Mark,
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
    pub fn get(&self, now: &Version, actor: &Actor, call: &str) -> Option<Bytes> {
        let Entry { result, shows, read_at } = self.0.get(&(now.generation, caller(actor), call.to_owned()))?;
        let is_current = match shows {
            Shows::NoRepo => true,
            Shows::Repo(repo) => !now.touched_since(read_at).contains(&repo),
            Shows::AnyRepo => now.touched_since(read_at).is_empty(),
        };
        is_current.then_some(result)
    }

    /// `before` is a version from before the result was read.
    pub fn keep(&self, before: &Version, actor: &Actor, call: String, result: &Bytes, shows: Shows) {
        // A copy, since the original's buffer may be twice as large.
        let bytes = result.len() + call.len();
        let result = Bytes::copy_from_slice(result);
        self.0.insert((before.generation, caller(actor), call), Entry { result, shows, read_at: before.mark() }, bytes);
    }
}
