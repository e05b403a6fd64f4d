//! Writing to a Mercurial repository.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use repoyard_base::Result;
use repoyard_base::clock::Time;

use super::fetch::BUNDLE;
use super::{Hg, layout};
use crate::command::LONG_DEADLINE;
use crate::*;

impl Hg {
    pub(super) async fn sync_since(&self, start: Time) -> Result<()> {
        // File times come from a coarser clock, and on a shared disk from another machine's.
        self.files("flush the repository", move |path| layout::sync_since(&path.join(".hg"), start.0 / 1000 - 2)).await
    }
}

#[async_trait]
impl Storing for Hg {
    fn control_folder(&self) -> PathBuf {
        self.path.join(".hg")
    }

    fn nests_refs(&self) -> bool {
        false
    }

    async fn init(&self) -> Result<()> {
        self.files("create the repository", layout::init).await
    }

    async fn copy_from(&self, source: &Path) -> Result<()> {
        let from = source.to_owned();
        let link = move |path: &Path| match layout::own_store(&from).filter(|_| !layout::has_journal(&from)) {
            Some(_) => layout::link_store(&from, path).map(|()| true),
            None => Ok(false),
        };
        if !self.files("copy the repository", link).await? {
            self.command("pull").flag("--quiet").operand(source).deadline(LONG_DEADLINE).output().await?;
        }
        Ok(())
    }

    async fn heal(&self) -> Result<()> {
        if self
            .files("clear stale locks", |path| layout::remove_locks(path).map(|()| layout::has_journal(path)))
            .await?
        {
            self.command("recover").flag("--no-verify").output().await?;
        }
        Ok(())
    }

    async fn fetch(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        self.fetch_missing(transfer).await
    }

    async fn absorb(&self, incoming: &Incoming) -> Result<()> {
        let start = Time::now();
        if let Some(scratch) = &incoming.data {
            self.command("unbundle")
                .flag("--quiet")
                .operand(scratch.path(BUNDLE))
                .deadline(LONG_DEADLINE)
                .output()
                .await?;
        }
        if let Some(public) = &incoming.public
            && self.files("read the repository", |path| Ok(layout::has_drafts(path))).await?
        {
            // With `null`, the set is never empty, which would be an error.
            self.command("phase")
                .flags(&["--quiet", "--public"])
                .option("--rev", format!("null + (draft() and ({public}))"))
                .output()
                .await?;
        }
        if incoming.data.is_some() { self.sync_since(start).await } else { Ok(()) }
    }

    async fn movable_refs(&self) -> Result<RefMap> {
        self.files("read the bookmarks", layout::read_bookmarks).await
    }

    async fn advances(&self, pairs: Vec<(String, String)>) -> Result<HashSet<(String, String)>> {
        let mut advances = HashSet::new();
        for (old, new) in pairs {
            if let Some((from, to)) = ChangesetId::parse(&old).zip(ChangesetId::parse(&new))
                && !self.query(&format!("id('{from}') and ::id('{to}')"), "{node}\\n").await?.is_empty()
            {
                advances.insert((old, new));
            }
        }
        Ok(advances)
    }

    /// A changeset stays in Mercurial when its bookmark moves away, so keeping it takes no work.
    async fn update_refs(&self, updates: &[RefUpdate]) -> Result<()> {
        let mut bookmarks = self.movable_refs().await?;
        for update in updates {
            match &update.new {
                Some(id) => bookmarks.insert(update.name.clone(), id.clone()),
                None => bookmarks.remove(&update.name),
            };
        }
        self.files("write the bookmarks", move |path| layout::write_bookmarks(path, &bookmarks)).await
    }

    async fn release_kept(&self, _: Vec<String>) -> Result<()> {
        Ok(())
    }

    /// Mercurial's is always `default`.
    async fn set_default_branch(&self, _: &str) -> Result<()> {
        Ok(())
    }

    /// Revlogs grow in place and are never packed.
    async fn needs_repack(&self) -> Result<bool> {
        Ok(false)
    }

    async fn repack_copy(&self) -> Result<Vec<PathBuf>> {
        Ok(Vec::new())
    }

    async fn adopt_repacked(&self, _: &Path, _: Vec<PathBuf>) -> Result<()> {
        Ok(())
    }
}
