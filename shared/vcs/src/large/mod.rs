//! Git LFS and Mercurial's largefiles. History holds only a pointer, and the content lies in the repository's [`LargeStore`].

mod archive;
mod content;
mod intake;
mod pointer;
mod store;

use async_trait::async_trait;
use repoyard_base::{Error, Result};
use serde::{Deserialize, Serialize};

pub(crate) use self::archive::fill_archive;
pub use self::content::Content;
pub(crate) use self::intake::too_large;
pub use self::intake::{Intake, require_allowed_size};
pub(crate) use self::pointer::POINTER_BYTES;
pub use self::pointer::{LargeId, Pointer, STANDINS};
pub use self::store::{LargeFile, LargeStore};
use crate::{ChangesetId, Incoming, Node, Transfer};

pub(crate) const RECEIVING: &str = "receiving large files";
pub(crate) const SENDING: &str = "sending large files";

#[async_trait]
pub trait LargeFiles: Send + Sync {
    async fn large_store(&self) -> Result<LargeStore>;

    /// What a file points at, if it stands for a large one.
    async fn pointer_at(&self, id: &ChangesetId, file: &Node) -> Result<Option<Pointer>>;

    /// Every pointer in the history that a clone would get.
    async fn pointers(&self) -> Result<Vec<Pointer>>;

    /// Those in what a fetch has brought into staging.
    async fn new_pointers(&self, incoming: &Incoming) -> Result<Vec<Pointer>>;

    /// Brings files into `intake`, and returns those that the source cannot deliver. It writes nothing here.
    async fn fetch_large(&self, transfer: Transfer<'_>, wanted: &[Pointer], intake: &Intake) -> Result<Vec<Missing>>;

    /// Uploads those of our files that the transfer's source lacks.
    async fn send_large(&self, transfer: Transfer<'_>, held: &[Pointer]) -> Result<()>;
}

/// A large file that history names, and that could not be had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Missing {
    #[serde(flatten)]
    pub pointer: Pointer,
    pub reason: String,
}

impl Missing {
    pub fn because(pointer: &Pointer, reason: impl ToString) -> Self {
        Self { pointer: pointer.clone(), reason: reason.to_string() }
    }

    pub fn at_source(pointer: &Pointer) -> Self {
        Self::because(pointer, "the upstream does not have it")
    }
}

pub(crate) fn not_taken(reason: &str) -> Error {
    let message =
        format!("the target did not take the large files: {reason}. To push without them, give `large_files` as false");
    Error::Upstream { message, passing: false }
}
