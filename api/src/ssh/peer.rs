//! The two directions of a session. Neither waits for good.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use repoyard_base::{Error, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::time::timeout;

use super::link::{Channel, GREETING};

const BUFFER_BYTES: usize = 256 << 10;
/// Over SSH, a client stays connected while it packs a push or unpacks a clone.
const STALLS_ALLOWED: u32 = 10;

pub struct Ears {
    reader: BufReader<OwnedReadHalf>,
    patience: Duration,
}

pub struct Mouth {
    writer: OwnedWriteHalf,
    patience: Duration,
}

pub fn split(stream: UnixStream, stall_limit: Duration) -> (Ears, Mouth) {
    let (reader, writer) = stream.into_split();
    let patience = STALLS_ALLOWED * stall_limit;
    (Ears { reader: BufReader::with_capacity(BUFFER_BYTES, reader), patience }, Mouth { writer, patience })
}

pub fn garbled(cause: &str) -> Error {
    Error::invalid("request", cause)
}

pub fn cut_off() -> Error {
    garbled("the client stopped in the middle")
}

async fn within<T>(patience: Duration, work: impl Future<Output = io::Result<T>>) -> Result<T> {
    timeout(patience, work).await.ok().and_then(Result::ok).ok_or_else(cut_off)
}

impl Ears {
    pub async fn has_ended(&mut self) -> Result<bool> {
        Ok(within(self.patience, self.reader.fill_buf()).await?.is_empty())
    }

    /// What has arrived, up to `most` bytes. Empty at the end.
    pub async fn some(&mut self, most: usize) -> Result<Bytes> {
        let arrived = within(self.patience, self.reader.fill_buf()).await?;
        let taken = Bytes::copy_from_slice(&arrived[..arrived.len().min(most)]);
        self.reader.consume(taken.len());
        Ok(taken)
    }

    pub async fn exactly(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut content = vec![0; length];
        within(self.patience, self.reader.read_exact(&mut content)).await.map(|_| content)
    }

    /// Without its line feed. `None` at the end.
    pub async fn line(&mut self, most: usize) -> Result<Option<String>> {
        let mut line = Vec::new();
        within(self.patience, (&mut self.reader).take(most as u64).read_until(b'\n', &mut line)).await?;
        match line.pop() {
            None => Ok(None),
            Some(b'\n') => Ok(Some(String::from_utf8_lossy(&line).into_owned())),
            Some(_) => Err(garbled("a line is too long or unfinished")),
        }
    }
}

impl Mouth {
    pub async fn greet(&mut self) -> Result<()> {
        within(self.patience, self.writer.write_all(&[GREETING])).await
    }

    pub async fn say(&mut self, content: &[u8]) -> Result<()> {
        self.send(Channel::OUTPUT, content).await
    }

    /// Clients show this to their user.
    pub async fn remark(&mut self, content: &[u8]) -> Result<()> {
        self.send(Channel::ERRORS, content).await
    }

    pub async fn end(&mut self, failure: Option<String>) -> Result<()> {
        if let Some(message) = &failure {
            self.remark(format!("Repoyard: {message}\n").as_bytes()).await?;
        }
        self.send(Channel::EXIT, &[u8::from(failure.is_some())]).await
    }

    async fn send(&mut self, channel: u8, content: &[u8]) -> Result<()> {
        for piece in content.chunks(BUFFER_BYTES) {
            let frame = [&[channel][..], &(piece.len() as u32).to_be_bytes(), piece].concat();
            within(self.patience, self.writer.write_all(&frame)).await?;
        }
        Ok(())
    }
}
