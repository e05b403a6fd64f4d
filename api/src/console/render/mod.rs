//! Turns what a repository holds into what a page can show, within bounds. Nothing here knows of requests.

pub mod colours;
pub mod diff;
pub mod graph;
pub mod markdown;
pub mod text;

use futures::TryStreamExt;
use repoyard_base::Result;
use repoyard_vcs::ByteStream;

/// The first `limit` bytes, and whether there were more. The program behind the rest ends.
pub async fn start_of(mut content: ByteStream, limit: usize) -> Result<(Vec<u8>, bool)> {
    let mut bytes = Vec::new();
    while let Some(chunk) = content.try_next().await? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > limit {
            bytes.truncate(limit);
            return Ok((bytes, true));
        }
    }
    Ok((bytes, false))
}
