//! Room on the repositories' own disk, which the store provides and Git and Mercurial work in.

use std::path::PathBuf;

use async_trait::async_trait;

use crate::Result;

#[async_trait]
pub trait Workspace: Send + Sync {
    async fn scratch(&self) -> Result<Box<dyn Scratch>>;

    /// A lasting place beside the repositories, for the server's own use.
    fn own(&self, name: &str) -> PathBuf;

    /// Removes the disk's location from a message that a caller will see.
    fn hide_root(&self, message: &str) -> String;
}

/// A folder that is removed when this is dropped, or after a crash.
pub trait Scratch: Send + Sync {
    fn path(&self, entry: &str) -> PathBuf;
}
