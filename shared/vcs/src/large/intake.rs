//! Large files on their way in. They wait in staging, and get their hash as a name only once they are checked and flushed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use repoyard_base::scratch::Scratch;
use repoyard_base::{Error, IoContext, Result, Vcs, blocking};

use super::Pointer;
use crate::{ByteStream, Tools};

const BATCH_BYTES: usize = 512 << 10;
const DOING: &str = "store a large file";

pub struct Intake {
    vcs: Vcs,
    scratch: Box<dyn Scratch>,
    /// The setting `max_large_file_size`.
    pub(crate) limit: Option<u64>,
}

pub(super) struct Hasher(Context);

impl Hasher {
    pub fn new(vcs: Vcs) -> Self {
        Self(Context::new(if vcs == Vcs::Git { &SHA256 } else { &SHA1_FOR_LEGACY_USE_ONLY }))
    }

    pub fn finish(self) -> String {
        hex::encode(self.0.finish())
    }
}

impl Write for Hasher {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        self.0.update(piece);
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn require_allowed_size(size: u64, limit: Option<u64>) -> Result<()> {
    match limit.filter(|limit| size > *limit) {
        Some(limit) => Err(too_large(limit)),
        None => Ok(()),
    }
}

pub(crate) fn too_large(limit: u64) -> Error {
    Error::Limit(format!("the file is larger than the {limit} bytes that `max_large_file_size` allows"))
}

impl Intake {
    pub async fn new(tools: &Tools, vcs: Vcs, limit: Option<u64>) -> Result<Self> {
        Ok(Self { vcs, scratch: tools.0.workspace.scratch().await?, limit })
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.scratch.path("")
    }

    /// Content that is not what the pointer says is an [`Error::Invalid`].
    pub async fn receive(&self, pointer: &Pointer, content: ByteStream) -> Result<()> {
        require_allowed_size(pointer.size.unwrap_or_default(), self.limit)?;
        let draft = self.scratch.path(&format!("{}.part", pointer.id));
        let path = draft.clone();
        let file = blocking(move || File::create(path).doing(DOING)).await?;
        let (file, hash) = self.copy(content, file, pointer.size).await?;
        if hash != pointer.id.as_str() {
            return Err(Error::invalid("content", format!("its hash is {hash}, not {}", pointer.id)));
        }
        let path = self.scratch.path(&hash);
        blocking(move || file.sync_all().and_then(|()| fs::rename(draft, path)).doing(DOING)).await
    }

    async fn copy(&self, content: ByteStream, mut file: File, size: Option<u64>) -> Result<(File, String)> {
        let wrong_size =
            |size| Error::invalid("content", format!("it does not have the {size} bytes that were announced"));
        let mut content = content.fuse().boxed();
        let mut hasher = Hasher::new(self.vcs);
        let mut length = 0;
        loop {
            let batch = next_batch(&mut content).await?;
            length += batch.iter().map(|piece| piece.len() as u64).sum::<u64>();
            require_allowed_size(length, self.limit)?;
            match size {
                Some(size) if length > size || (batch.is_empty() && length < size) => return Err(wrong_size(size)),
                _ if batch.is_empty() => return Ok((file, hasher.finish())),
                _ => {}
            }
            let write = move || {
                let written = batch.iter().try_for_each(|piece| hasher.write_all(piece).and(file.write_all(piece)));
                written.map(|()| (file, hasher)).doing(DOING)
            };
            (file, hasher) = blocking(write).await?;
        }
    }
}

/// Empty at the end.
async fn next_batch(content: &mut ByteStream) -> Result<Vec<Bytes>> {
    let mut batch = Vec::new();
    let mut length = 0;
    while length < BATCH_BYTES
        && let Some(piece) = content.try_next().await?
    {
        // A small piece counts for more, since it can keep a whole buffer alive.
        length += piece.len().max(BATCH_BYTES / 32);
        batch.push(piece);
    }
    Ok(batch)
}
