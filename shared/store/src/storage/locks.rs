//! Locks between processes, as single bytes of one file. The kernel frees them when a process dies.
//!
//! Byte `n` guards repository `n`, bytes from 2^48 staging folders, and bytes from 2^62 move journals.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use repoyard_base::ids::RepoId;
use repoyard_base::{Error, IoContext, Result, blocking};

use super::Storage;

pub(super) const JOURNAL_BYTES: i64 = 1 << 62;
const POLL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// For copying a repository's files while nobody changes or moves them.
    Shared,
    /// For moving a repository, or changing it with no other writer about.
    Exclusive,
}

/// Held until every clone is dropped.
#[derive(Clone)]
pub struct Lock(Arc<File>);

impl Lock {
    /// Takes the lock on one byte; false if someone else's is in the way.
    fn try_byte(&self, byte: i64, sharing: Sharing) -> Result<bool> {
        let kind = if sharing == Sharing::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        let range = libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: byte, l_len: 1, l_pid: 0 };
        match fcntl(&*self.0, FcntlArg::F_OFD_SETLK(&range)) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(error) => Err(error).doing("take a lock in the repository root"),
        }
    }
}

impl Storage {
    /// Takes all of `bytes` or none.
    pub(super) fn try_lock(&self, bytes: &[i64], sharing: Sharing) -> Result<Option<Lock>> {
        self.check_blocking()?;
        let file = File::options().read(true).append(true).create(true).open(self.own("locks"));
        let lock = Lock(Arc::new(file.doing("open the lock file in the repository root")?));
        for &byte in bytes {
            if !lock.try_byte(byte, sharing)? {
                return Ok(None);
            }
        }
        Ok(Some(lock))
    }

    pub(super) async fn lock_within(
        &self,
        bytes: Vec<i64>,
        sharing: Sharing,
        patience: Duration,
    ) -> Result<Option<Lock>> {
        let deadline = Instant::now() + patience;
        let bytes = Arc::new(bytes);
        let mut pause = POLL;
        loop {
            let this = self.clone();
            let bytes = bytes.clone();
            let lock = blocking(move || this.try_lock(&bytes, sharing)).await?;
            if lock.is_some() || Instant::now() >= deadline {
                return Ok(lock);
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(20 * POLL);
        }
    }

    /// Locks repositories against other writers, waiting up to `patience` for them.
    pub async fn lock_repos(&self, repos: &[RepoId], sharing: Sharing, patience: Duration) -> Result<Lock> {
        let lock = self.lock_within(repos.iter().map(|repo| repo.0).collect(), sharing, patience).await?;
        lock.ok_or_else(|| Error::Busy("a push or a job is writing to the repository".to_owned()))
    }
}
