//! Revlogs grow in place and Mercurial never drops a changeset, so its upkeep is only verifying.

use std::path::Path;

use async_trait::async_trait;
use repoyard_base::clock::Time;
use repoyard_base::scratch::Scratch;
use repoyard_base::{Result, files};

use super::{Hg, layout};
use crate::command::LONG_DEADLINE;
use crate::{Overhaul, Tidying, Upkeep, failure};

/// `hg verify` locks what it checks, and so gets a copy.
struct HgOverhaul {
    copy: Hg,
    _scratch: Box<dyn Scratch>,
}

#[async_trait]
impl Upkeep for Hg {
    async fn size(&self) -> Result<u64> {
        self.files("measure the repository", |path| files::size_on_disk(&path.join(".hg"))).await
    }

    async fn needs_repack(&self) -> Result<bool> {
        Ok(false)
    }

    async fn begin_overhaul(&self) -> Result<Box<dyn Overhaul>> {
        let scratch = self.tools.0.workspace.scratch().await?;
        let copy = Self { tools: self.tools.clone(), path: scratch.path("copy") };
        let to = copy.path.clone();
        self.files("copy the repository", move |path| layout::link_store(&layout::store_owner(path)?.join(".."), &to))
            .await?;
        Ok(Box::new(HgOverhaul { copy, _scratch: scratch }))
    }
}

#[async_trait]
impl Overhaul for HgOverhaul {
    async fn verify(&self) -> Result<Vec<String>> {
        let (output, exit) = self.copy.command("verify").flag("--quiet").deadline(LONG_DEADLINE).run().await?;
        Ok(failure::findings(&output, &exit))
    }

    async fn repack(&mut self, _: Tidying) -> Result<bool> {
        Ok(false)
    }

    async fn apply(self: Box<Self>, _: &Path) -> Result<Option<Time>> {
        Ok(None)
    }
}
