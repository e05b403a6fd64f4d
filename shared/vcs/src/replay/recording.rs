//! One answer in a nameless temporary file, which any number of clients read while it grows.
//!
//! No task writes it. Whichever reader reaches its end fetches the next piece, so the fastest sets the pace.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use repoyard_base::{Error, IoContext, Result, blocking};
use tokio::sync::Mutex;

use super::Replays;
use crate::ByteStream;

const READ_BYTES: u64 = 256 << 10;

pub(super) struct Recording {
    replays: Arc<Replays>,
    key: (PathBuf, String),
    good_start: &'static [u8],
    file: OnceLock<Arc<File>>,
    length: AtomicU64,
    reserved: AtomicU64,
    is_broken: AtomicBool,
    source: Mutex<Source>,
}

struct Source {
    /// `None` once it has ended, or a reader has gone on with it alone.
    answer: Option<ByteStream>,
    /// Kept here until it is written, since a reader can be dropped at any moment.
    unwritten: Option<Bytes>,
    start: Vec<u8>,
}

enum Reader {
    Shared(Arc<Recording>, u64),
    Alone(ByteStream),
}

impl Recording {
    pub fn new(
        replays: Arc<Replays>,
        key: (PathBuf, String),
        reserved: u64,
        good_start: &'static [u8],
        answer: ByteStream,
    ) -> Arc<Self> {
        Arc::new(Self {
            replays,
            key,
            good_start,
            file: OnceLock::new(),
            length: AtomicU64::new(0),
            reserved: AtomicU64::new(reserved),
            is_broken: AtomicBool::new(false),
            source: Mutex::new(Source { answer: Some(answer), unwritten: None, start: Vec::new() }),
        })
    }

    pub fn is_broken(&self) -> bool {
        self.is_broken.load(Ordering::SeqCst)
    }

    pub fn play(self: Arc<Self>) -> ByteStream {
        let next = |reader| async {
            match reader {
                Reader::Shared(recording, offset) => recording.next(offset).await,
                Reader::Alone(mut answer) => Ok(answer.try_next().await?.map(|chunk| (chunk, Reader::Alone(answer)))),
            }
        };
        stream::try_unfold(Reader::Shared(self, 0), next).boxed()
    }

    async fn next(self: Arc<Self>, offset: u64) -> Result<Option<(Bytes, Reader)>> {
        let is_at_end = || offset == self.length.load(Ordering::SeqCst);
        if is_at_end() {
            let mut source = self.source.lock().await;
            if is_at_end() {
                return self.extend(&mut source, offset).await;
            }
        }
        let file = self.file.get().cloned().ok_or_else(|| Error::internal("a recording has no file"))?;
        let mut chunk = vec![0; READ_BYTES.min(self.length.load(Ordering::SeqCst) - offset) as usize];
        let chunk =
            blocking(move || file.read_exact_at(&mut chunk, offset).map(|()| chunk).doing("read the clone cache"))
                .await?;
        let next = offset + chunk.len() as u64;
        Ok(Some((chunk.into(), Reader::Shared(self, next))))
    }

    async fn extend(self: &Arc<Self>, source: &mut Source, offset: u64) -> Result<Option<(Bytes, Reader)>> {
        let Some(answer) = &mut source.answer else {
            let cut_off = || Error::Busy("an answer that was shared with another client broke off".to_owned());
            return if self.is_broken() { Err(cut_off()) } else { Ok(None) };
        };
        if source.unwritten.is_none() {
            match answer.try_next().await {
                Ok(chunk) => source.unwritten = chunk,
                Err(error) => {
                    self.break_off(source);
                    return Err(error);
                }
            }
        }
        let Some(chunk) = source.unwritten.clone() else {
            self.finish(source, offset);
            return Ok(None);
        };
        if !self.write(chunk.clone(), offset).await {
            return Ok(self.break_off(source).map(|answer| (chunk, Reader::Alone(answer))));
        }
        source.unwritten = None;
        source.start.extend(chunk.iter().take(self.good_start.len() - source.start.len()));
        let length = offset + chunk.len() as u64;
        self.length.store(length, Ordering::SeqCst);
        Ok(Some((chunk, Reader::Shared(self.clone(), length))))
    }

    /// False if the budget or the disk has no room.
    async fn write(&self, chunk: Bytes, offset: u64) -> bool {
        let lacking = (offset + chunk.len() as u64).saturating_sub(self.reserved.load(Ordering::SeqCst));
        if lacking > 0 && !self.replays.reserve(lacking) {
            return false;
        }
        self.reserved.fetch_add(lacking, Ordering::SeqCst);
        let file = self.file.get().cloned();
        let write = move || {
            let file = file.map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
            file.write_all_at(&chunk, offset).map(|()| file)
        };
        blocking(move || write().doing("write the clone cache"))
            .await
            .map(|file| self.file.get_or_init(|| file))
            .is_ok()
    }

    fn break_off(&self, source: &mut Source) -> Option<ByteStream> {
        self.is_broken.store(true, Ordering::SeqCst);
        source.answer.take()
    }

    fn finish(self: &Arc<Self>, source: &mut Source, length: u64) {
        source.answer = None;
        self.replays.release(self.reserved.swap(length, Ordering::SeqCst) - length);
        if source.start == self.good_start {
            self.replays.keep(&self.key, self);
        }
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.replays.release(*self.reserved.get_mut());
    }
}
