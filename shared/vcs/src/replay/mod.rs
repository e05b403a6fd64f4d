//! Answers equal requests of clients from one recording, as when build machines all clone one commit.
//!
//! A recording belongs to one version of a repository's refs. The caller has checked permissions and locks before.

mod recording;

use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryFutureExt};
use lru::LruCache;
use nix::sys::statvfs::statvfs;
use parking_lot::Mutex;
use repoyard_base::{IoContext, Result, blocking};

use self::recording::Recording;
use crate::{ByteStream, Stamp};

/// Each holds a file open.
const MOST_RECORDINGS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const LONGEST_UNUSED: Duration = Duration::from_secs(900);

pub(crate) struct Request {
    pub repository: PathBuf,
    /// All that the client sent.
    pub question: Stamp,
    /// Tells the state of everything in the repository that the answer depends on. It blocks.
    pub version: fn(&Path) -> io::Result<String>,
    /// About how long the answer can get.
    pub expected_bytes: u64,
    /// How an answer starts that is worth keeping.
    pub good_start: &'static [u8],
}

pub(crate) struct Replays {
    budget: u64,
    /// By all recordings that exist, also those that only their readers still hold.
    used: AtomicU64,
    slots: Mutex<LruCache<(PathBuf, String), Slot>>,
}

struct Slot {
    version: String,
    version_of: fn(&Path) -> io::Result<String>,
    recording: Weak<Recording>,
    /// Until it is whole only its readers hold it, so that its program ends when the last of them leaves.
    whole: Option<Arc<Recording>>,
    last_used: Instant,
}

impl Replays {
    pub fn new(budget: u64) -> Arc<Self> {
        Arc::new(Self { budget, used: AtomicU64::new(0), slots: Mutex::new(LruCache::new(MOST_RECORDINGS)) })
    }

    /// `start` runs only if no equal request is being answered or has been.
    pub async fn answer(
        self: &Arc<Self>,
        request: Request,
        start: impl Future<Output = Result<ByteStream>> + Send + 'static,
    ) -> Result<ByteStream> {
        let Request { repository, question, version: version_of, expected_bytes, good_start } = request;
        if expected_bytes >= self.budget / 2 {
            return start.await;
        }
        let path = repository.clone();
        let look = move || Ok((version_of(&path).doing("read the repository")?, has_room_for(expected_bytes)));
        let (version, has_room) = blocking(look).await?;
        let key = (repository, question.finish());
        let answer = start.try_flatten_stream().boxed();

        let mut slots = self.slots.lock();
        if let Some(slot) = slots.get_mut(&key).filter(|slot| slot.version == version)
            && let Some(recording) = slot.recording.upgrade().filter(|recording| !recording.is_broken())
        {
            slot.last_used = Instant::now();
            return Ok(recording.play());
        }
        slots.pop(&key);
        if !has_room || !self.reserve_among(&mut slots, expected_bytes) {
            return Ok(answer);
        }
        let recording = Recording::new(self.clone(), key.clone(), expected_bytes, good_start, answer);
        slots.push(
            key,
            Slot { version, version_of, recording: Arc::downgrade(&recording), whole: None, last_used: Instant::now() },
        );
        Ok(recording.play())
    }

    /// Makes room by dropping the recordings that were used longest ago.
    fn reserve_among(&self, slots: &mut LruCache<(PathBuf, String), Slot>, bytes: u64) -> bool {
        while self.used.load(Ordering::SeqCst) + bytes > self.budget {
            let Some((_, oldest)) = slots.iter_mut().rev().find(|(_, slot)| slot.whole.is_some()) else { return false };
            oldest.whole = None;
        }
        self.used.fetch_add(bytes, Ordering::SeqCst);
        true
    }

    fn reserve(&self, bytes: u64) -> bool {
        self.reserve_among(&mut self.slots.lock(), bytes)
    }

    fn release(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Ordering::SeqCst);
    }

    fn keep(&self, key: &(PathBuf, String), recording: &Arc<Recording>) {
        if let Some(slot) =
            self.slots.lock().peek_mut(key).filter(|slot| slot.recording.as_ptr() == Arc::as_ptr(recording))
        {
            slot.whole = Some(recording.clone());
        }
    }

    /// Drops the recordings of refs that have changed, and those that nobody asks for.
    pub async fn tidy(self: &Arc<Self>) -> Result<()> {
        let this = self.clone();
        blocking(move || {
            let describe = |(key, slot): (&(PathBuf, String), &Slot)| {
                (key.clone(), slot.version.clone(), slot.version_of, slot.last_used)
            };
            let slots: Vec<_> = this.slots.lock().iter().map(describe).collect();
            for (key, version, version_of, last_used) in slots {
                if last_used.elapsed() > LONGEST_UNUSED || version_of(&key.0).ok() != Some(version) {
                    let _closed_outside_the_lock = this.slots.lock().pop(&key);
                }
            }
            Ok(())
        })
        .await
    }
}

/// The temporary folder is shared with everything else on the machine, so this leaves it at least half.
fn has_room_for(bytes: u64) -> bool {
    statvfs(&std::env::temp_dir())
        .is_ok_and(|disk| disk.blocks_available().saturating_mul(disk.fragment_size()) / 2 > bytes)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use bytes::Bytes;
    use futures::{TryStreamExt, stream};

    use super::*;

    async fn ask(replays: &Arc<Replays>, starts: &Arc<AtomicUsize>, name: &str, chunks: usize) -> ByteStream {
        let request = Request {
            repository: name.into(),
            question: Stamp::default(),
            version: |_| Ok("1".to_owned()),
            expected_bytes: 400,
            good_start: b"",
        };
        let starts = starts.clone();
        let start = async move {
            starts.fetch_add(1, Ordering::SeqCst);
            Ok(stream::iter((0..chunks).map(|number| Ok(Bytes::from(vec![number as u8; 100])))).boxed())
        };
        replays.answer(request, start).await.unwrap()
    }

    async fn whole(answer: ByteStream) -> Vec<u8> {
        answer.map_ok(Vec::from).try_concat().await.unwrap()
    }

    #[tokio::test]
    async fn equal_requests_share_one_answer_even_if_the_first_client_leaves() {
        let (replays, starts) = (Replays::new(1000), Arc::default());
        let mut first = ask(&replays, &starts, "a", 3).await;
        let second = ask(&replays, &starts, "a", 3).await;
        first.next().await;
        drop(first);
        let expected = [[0; 100], [1; 100], [2; 100]].concat();
        assert_eq!(
            [whole(second).await, whole(ask(&replays, &starts, "a", 3).await).await],
            [expected.clone(), expected]
        );
        assert_eq!((starts.load(Ordering::SeqCst), replays.used.load(Ordering::SeqCst)), (1, 300));
    }

    #[tokio::test]
    async fn the_budget_holds_and_an_answer_beyond_it_still_arrives() {
        let (replays, starts) = (Replays::new(1000), Arc::default());
        for (name, chunks) in [("a", 4), ("b", 4), ("c", 4), ("long", 30), ("a", 4)] {
            assert_eq!(whole(ask(&replays, &starts, name, chunks).await).await.len(), 100 * chunks);
            assert!(replays.used.load(Ordering::SeqCst) <= 1000);
        }
        drop(ask(&replays, &starts, "left at once", 4).await);
        assert_eq!((starts.load(Ordering::SeqCst), replays.used.load(Ordering::SeqCst)), (5, 400));
    }
}
