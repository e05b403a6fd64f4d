//! Replies that may be too large to keep in memory while a client reads them at its own pace.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, stream};
use repoyard_base::{IoContext, Result, blocking};

const MOST_IN_MEMORY: usize = 1 << 20;
const CHUNK_BYTES: u64 = 128 << 10;

/// Bytes, of which all but the last megabyte lie in a temporary file.
#[derive(Clone, Default)]
pub struct Spool {
    /// With its length.
    file: Option<(Arc<File>, u64)>,
    tail: Bytes,
}

#[derive(Default)]
pub struct SpoolWriter {
    file: Option<(Arc<File>, u64)>,
    /// Append here, and call [`Self::spill`] now and then.
    pub tail: Vec<u8>,
}

impl SpoolWriter {
    pub async fn spill(&mut self) -> Result<()> {
        if self.tail.len() <= MOST_IN_MEMORY {
            return Ok(());
        }
        let file = self.file.take();
        let tail = std::mem::take(&mut self.tail);
        let write = move || {
            let (file, length) = file.map_or_else(|| tempfile::tempfile().map(|file| (Arc::new(file), 0)), Ok)?;
            file.write_all_at(&tail, length).map(|()| (file, length + tail.len() as u64))
        };
        self.file = Some(blocking(|| write().doing("keep a long reply in the temporary folder")).await?);
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Spool> {
        self.spill().await?;
        Ok(Spool { file: self.file, tail: self.tail.into_boxed_slice().into() })
    }
}

impl From<Bytes> for Spool {
    fn from(tail: Bytes) -> Self {
        Self { file: None, tail }
    }
}

impl From<Vec<u8>> for SpoolWriter {
    fn from(tail: Vec<u8>) -> Self {
        Self { file: None, tail }
    }
}

impl Spool {
    pub fn length(&self) -> u64 {
        self.file.as_ref().map_or(0, |(_, length)| *length) + self.tail.len() as u64
    }

    /// What keeping it costs a cache. A file counts as a megabyte, which bounds their number.
    pub fn weight(&self) -> usize {
        self.tail.len() + if self.file.is_some() { MOST_IN_MEMORY } else { 0 }
    }

    /// The content, if all of it is in memory.
    pub fn in_memory(&self) -> Option<&Bytes> {
        self.file.is_none().then_some(&self.tail)
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes>> {
        stream::try_unfold(Some((self, 0)), |rest| async {
            let Some((spool, offset)) = rest else { return Ok(None) };
            let Some((file, length)) = spool.file.clone().filter(|(_, length)| offset < *length) else {
                return Ok(Some((spool.tail, None)));
            };
            let mut chunk = vec![0; CHUNK_BYTES.min(length - offset) as usize];
            let chunk =
                blocking(move || file.read_exact_at(&mut chunk, offset).map(|()| chunk).doing("read a long reply"))
                    .await?;
            Ok(Some((chunk.into(), Some((spool, offset + CHUNK_BYTES)))))
        })
    }
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn any_length_comes_back_whole() {
        for length in [0, 1, MOST_IN_MEMORY, MOST_IN_MEMORY + 1, 3 * MOST_IN_MEMORY + 12_345] {
            let content: Vec<u8> = (0..length).map(|place| (place % 251) as u8).collect();
            let mut writer = SpoolWriter::default();
            for piece in content.chunks(300_000) {
                writer.tail.extend(piece);
                writer.spill().await.unwrap();
            }
            let spool = writer.finish().await.unwrap();
            assert_eq!((spool.length(), spool.in_memory().is_some()), (length as u64, length <= MOST_IN_MEMORY));
            assert!(spool.into_stream().map_ok(Vec::from).try_concat().await.unwrap() == content, "{length}");
        }
    }
}
