//! Writing to a Mercurial repository.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use repoyard_base::clock::Time;
use repoyard_base::{Result, files};

use super::fetch::local_url;
use super::{Hg, large, layout};
use crate::command::LONG_DEADLINE;
use crate::*;

impl Hg {
    /// Completes a write that began at `start`.
    pub(super) async fn finish_write(&self, start: Time) -> Result<()> {
        self.files("write the requirements", layout::note_standins).await?;
        // File times come from a coarser clock, and on a shared disk from another machine's.
        self.files("flush the repository", move |path| layout::sync_since(path, start.0 / 1000 - 2)).await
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

    async fn copy_from(&self, source: &Path) -> Result<bool> {
        let habits = Self { tools: self.tools.clone(), path: source.to_owned() }.settings().await?.habits;
        let from = source.to_owned();
        let link = move |path: &Path| {
            habits.give_to(path)?;
            large::store_of(path)?.link_all_from(&large::store_of(&from)?)?;
            if layout::can_be_linked(&from) { layout::link_store(&from, path).map(|()| true) } else { Ok(false) }
        };
        let is_linked = self.files("copy the repository", link).await?;
        if !is_linked {
            self.command("pull").flag("--quiet").operand(local_url(source)).deadline(LONG_DEADLINE).output().await?;
            self.files("write the requirements", layout::note_standins).await?;
        }
        Ok(is_linked)
    }

    async fn shared_store(&self) -> Result<Option<u64>> {
        let find = |path: &Path| Ok(files::absent_as_none(layout::store(path)?.metadata())?.map(|store| store.ino()));
        self.files("read the repository", find).await
    }

    async fn stand_alone(&self) -> Result<()> {
        if self.files("read the repository", layout::shared_path).await?.is_none() {
            return Ok(());
        }
        let start = Time::now();
        let link = |path: &Path| LargeStore::new(Vcs::Hg, path.join(".hg")).link_all_from(&large::store_of(path)?);
        self.files("copy the large files", link).await?;
        self.command("unshare").config("extensions.share", "").deadline(LONG_DEADLINE).output().await?;
        self.finish_write(start).await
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

    async fn follow_habits(&self, incoming: &Incoming) -> Result<()> {
        let Some(habits) = incoming.habits else { return Ok(()) };
        self.files("write the hgrc", move |path| habits.give_to(path)).await
    }

    async fn absorb(&self, incoming: &Incoming) -> Result<()> {
        let Some(scratch) = &incoming.scratch else { return Ok(()) };
        let start = Time::now();
        let stamp = self.stamp().await?;
        self.command("repoyard-absorb")
            .flag("--quiet")
            .operand(scratch.path(""))
            .deadline(LONG_DEADLINE)
            .output()
            .await?;
        if self.stamp().await? == stamp { Ok(()) } else { self.finish_write(start).await }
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
}
