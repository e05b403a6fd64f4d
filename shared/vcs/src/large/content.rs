//! A file as its reader wants it: for a large one, the content in place of the pointer.

use repoyard_base::Result;

use super::LargeFile;
use crate::{Backend, ByteStream, ChangesetId, Node};

pub struct Content {
    id: ChangesetId,
    path: Vec<u8>,
    large: Option<LargeFile>,
    /// It is a large file that is not here, and so reads as its pointer.
    pub is_missing: bool,
}

impl Content {
    pub async fn find(backend: &dyn Backend, id: &ChangesetId, file: &Node) -> Result<Self> {
        let pointer = backend.pointer_at(id, file).await?;
        let large = match &pointer {
            Some(pointer) => backend.large_store().await?.open(&pointer.id).await?,
            None => None,
        };
        Ok(Self { id: id.clone(), path: file.tracked_path(), is_missing: pointer.is_some() && large.is_none(), large })
    }

    /// Only for a large file that is here.
    pub fn large_size(&self) -> Option<u64> {
        self.large.as_ref().map(|large| large.size)
    }

    pub async fn read(self, backend: &dyn Backend) -> Result<ByteStream> {
        match self.large {
            Some(large) => Ok(large.stream()),
            None => backend.file(&self.id, &self.path).await,
        }
    }
}
