//! Locks between processes, as single bytes of one file. The kernel frees them when a process dies.
//!
//! Byte `n` guards repository `n`, bytes from 2^44 Mercurial's stores, from 2^48 staging folders and from 2^62 move journals.
//!
//! A frozen process keeps its locks. So whoever holds repository `n` also takes and drops byte 2^46 + `n` in turn, and
//! those who wait can tell a long push from a holder that will never finish.

use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_base::{Error, IoContext, Result};

use super::Storage;

pub(super) const JOURNAL_BYTES: i64 = 1 << 62;
const STORE_BYTES: i64 = 1 << 44;
const PULSE_BYTES: i64 = 1 << 46;
const POLL: Duration = Duration::from_millis(5);
const PULSE: Duration = Duration::from_millis(250);
/// A shorter wait is no evidence that a holder is stuck, and a longer one for a stuck holder is pointless.
const SILENCE: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(8);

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

fn one_byte(byte: i64, kind: libc::c_int) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: byte, l_len: 1, l_pid: 0 }
}

impl Lock {
    /// Takes the lock on one byte; false if someone else's is in the way.
    fn try_byte(&self, byte: i64, sharing: Sharing) -> Result<bool> {
        let kind = if sharing == Sharing::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
        match fcntl(&*self.0, FcntlArg::F_OFD_SETLK(&one_byte(byte, kind))) {
            Ok(_) => Ok(true),
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            Err(error) => Err(error).doing("take a lock in the repository root"),
        }
    }

    fn is_held_by_another(&self, byte: i64) -> bool {
        let mut found = one_byte(byte, libc::F_WRLCK);
        fcntl(&*self.0, FcntlArg::F_OFD_GETLK(&mut found)).is_ok() && found.l_type != libc::F_UNLCK as libc::c_short
    }
}

/// Shows signs of life for as long as the lock is held.
async fn pulse(file: Weak<File>, repos: Arc<[RepoId]>) {
    let period = PULSE.as_millis() as i64;
    loop {
        // By the clock, so that several holders of a shared lock are in step and do not hide each other's pulses.
        let now = Time::now().0;
        tokio::time::sleep(Duration::from_millis((period - now % period).unsigned_abs())).await;
        let kind = if now / period % 2 == 0 { libc::F_RDLCK } else { libc::F_UNLCK };
        let Some(file) = file.upgrade() else { return };
        let repos = repos.clone();
        let beat = move || {
            for repo in repos.iter() {
                fcntl(&*file, FcntlArg::F_OFD_SETLK(&one_byte(PULSE_BYTES + repo.0, kind))).ok();
            }
        };
        tokio::task::spawn_blocking(beat).await.ok();
    }
}

/// The repository that someone else holds, and whether their pulse is up.
type Obstacle = (RepoId, bool);

impl Storage {
    fn open_lock_file(&self) -> Result<Lock> {
        self.check_blocking()?;
        let file = File::options().read(true).append(true).create(true).open(self.own("locks"));
        Ok(Lock(Arc::new(file.doing("open the lock file in the repository root")?)))
    }

    pub(super) fn try_lock(&self, byte: i64) -> Result<Option<Lock>> {
        let lock = self.open_lock_file()?;
        Ok(lock.try_byte(byte, Sharing::Exclusive)?.then_some(lock))
    }

    /// Takes all or none.
    fn try_lock_repos(&self, repos: &[RepoId], sharing: Sharing) -> Result<Result<Lock, Obstacle>> {
        let lock = self.open_lock_file()?;
        for &repo in repos {
            if !lock.try_byte(repo.0, sharing)? {
                return Ok(Err((repo, lock.is_held_by_another(PULSE_BYTES + repo.0))));
            }
        }
        Ok(Ok(lock))
    }

    /// As [`Self::lock_repos`], for a store that several repositories can share. Take the repository's lock first.
    pub async fn lock_store(&self, store: u64, sharing: Sharing, patience: Duration) -> Result<Lock> {
        self.lock_repos(&[RepoId(STORE_BYTES | (store as i64 & (STORE_BYTES - 1)))], sharing, patience).await
    }

    /// Locks repositories against other writers, waiting up to `patience` for those that show signs of life.
    pub async fn lock_repos(&self, repos: &[RepoId], sharing: Sharing, patience: Duration) -> Result<Lock> {
        let repos = Arc::<[RepoId]>::from(repos);
        let started = Instant::now();
        let mut last_seen = None;
        let mut unchanged_since = started;
        let mut pause = POLL;
        loop {
            let wanted = repos.clone();
            let obstacle = match self.off_thread(move |storage| storage.try_lock_repos(&wanted, sharing)).await? {
                Ok(lock) => {
                    tokio::spawn(pulse(Arc::downgrade(&lock.0), repos));
                    return Ok(lock);
                }
                Err(obstacle) => obstacle,
            };
            if last_seen.replace(obstacle).is_some_and(|last| last != obstacle) {
                unchanged_since = Instant::now();
            }
            if unchanged_since.elapsed() >= patience.clamp(SILENCE.start, SILENCE.end) {
                return Err(Error::Stuck("a process that has stopped answering holds the repository".to_owned()));
            }
            if started.elapsed() >= patience {
                return Err(Error::Busy("a push or a job is writing to the repository".to_owned()));
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(20 * POLL);
        }
    }
}
