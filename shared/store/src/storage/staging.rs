//! Scratch folders inside the root, where repositories are built before they are renamed into place.

use std::path::PathBuf;

use repoyard_base::scratch::Scratch;
use repoyard_base::{Error, IoContext, Result, blocking, files};

use super::{HOME, Lock, Storage};

/// A folder is named after the lock byte that its user holds.
const LOCK_BYTES: std::ops::Range<i64> = 1 << 48..1 << 62;

/// Removed when dropped, or by [`Storage::sweep_staging`] after a crash.
pub struct Staging {
    storage: Storage,
    byte: i64,
    lock: Lock,
}

impl Staging {
    /// The name of `entry` in this folder, relative to the root.
    pub fn name(&self, entry: &str) -> String {
        format!("{HOME}/staging/{}/{entry}", self.byte)
    }

    pub fn path(&self, entry: &str) -> PathBuf {
        self.storage.path(&self.name(entry))
    }

    pub async fn create_folder(&self, entry: &str) -> Result<()> {
        tokio::fs::create_dir(self.path(entry)).await.doing("create a folder in staging")
    }

    /// Flushes `entry` to disk, which must precede moving it into place.
    pub async fn flush(&self, entry: &str) -> Result<()> {
        let path = self.path(entry);
        blocking(move || files::sync_tree(&path).doing("flush the new repository")).await
    }
}

impl Scratch for Staging {
    fn path(&self, entry: &str) -> PathBuf {
        Staging::path(self, entry)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let path = self.path("");
        let lock = self.lock.clone();
        tokio::task::spawn_blocking(move || {
            // A killed child may still be writing here. The sweeper removes what remains.
            files::remove(&path).ok();
            drop(lock);
        });
    }
}

impl Storage {
    pub async fn stage(&self) -> Result<Staging> {
        let storage = self.clone();
        blocking(move || {
            let byte = rand::random_range(LOCK_BYTES);
            let lock = storage.try_lock(byte)?;
            let lock = lock.ok_or_else(|| Error::Busy("a staging folder's name was taken".to_owned()))?;
            let staging = Staging { storage, byte, lock };
            std::fs::create_dir_all(staging.path("")).doing("create a staging folder")?;
            Ok(staging)
        })
        .await
    }

    /// Removes the staging folders that no living process holds.
    pub async fn sweep_staging(&self) -> Result<()> {
        let this = self.clone();
        blocking(move || {
            for entry in files::entries(&this.own("staging")).doing("list staging")? {
                let byte = entry.file_name().to_str().and_then(|name| name.parse().ok());
                let byte = byte.filter(|byte| LOCK_BYTES.contains(byte)).unwrap_or(LOCK_BYTES.end);
                // An unsettled journal may yet move something back out of its folder.
                if let Some(_held) = this.try_lock(byte)?
                    && !this.journals()?.iter().any(|journal| journal.concerns(&format!("{HOME}/staging/{byte}")))
                {
                    files::remove(&entry.path()).doing("clear staging")?;
                }
            }
            Ok(())
        })
        .await
    }
}
