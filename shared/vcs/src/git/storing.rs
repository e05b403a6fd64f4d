//! Writing to a Git repository.

use std::collections::HashSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use git2::Oid;
use repoyard_base::{Result, files};

use super::{Git, layout, refs};
use crate::command::LONG_DEADLINE;
use crate::*;

/// From this many changed refs on, one file for all beats one for each.
const MOST_LOOSE_REFS: usize = 50;

impl Git {
    /// Runs `update-ref` lines as one transaction.
    async fn transact(&self, lines: Vec<String>) -> Result<()> {
        if lines.is_empty() {
            return Ok(());
        }
        let input = Input::Bytes(refs::unescape(&lines.concat()).into());
        self.command("update-ref").flags(&["--no-deref", "--stdin"]).input(input).output().await.map(drop)
    }

    async fn pack_refs(&self) -> Result<()> {
        self.command("pack-refs").flag("--all").output().await.map(drop)
    }
}

#[async_trait]
impl Storing for Git {
    fn control_folder(&self) -> PathBuf {
        self.path.clone()
    }

    fn nests_refs(&self) -> bool {
        true
    }

    async fn init(&self) -> Result<()> {
        self.files("create the repository", layout::init).await
    }

    async fn copy_from(&self, source: &Path) -> Result<()> {
        let source = Self { tools: self.tools.clone(), path: source.to_owned() };
        let refs = source.read(|_, repository| refs::movable(repository)).await?;
        let copy = move |path: &Path| {
            layout::link_objects(&source.path, path)?;
            fs::write(path.join("HEAD"), fs::read(source.path.join("HEAD"))?)?;
            fs::write(
                path.join("packed-refs"),
                refs::unescape(&refs.iter().map(|(name, id)| format!("{id} {name}\n")).collect::<String>()),
            )?;
            if let Some(shallow) = files::absent_as_none(fs::read(source.path.join("shallow")))? {
                fs::write(path.join("shallow"), shallow)?;
            }
            let borrows = source.path.join("objects/info/alternates").exists();
            if borrows {
                fs::write(path.join("objects/info/alternates"), source.path.join("objects").as_os_str().as_bytes())?;
            }
            Ok(borrows)
        };
        if self.files("copy the repository", copy).await? {
            self.command("repack").flags(&["-a", "-d", "-q", "-n"]).deadline(LONG_DEADLINE).output().await?;
            self.files("copy the repository", |path| fs::remove_file(path.join("objects/info/alternates"))).await?;
        }
        Ok(())
    }

    async fn heal(&self) -> Result<()> {
        self.files("clear stale files from the repository", layout::remove_debris).await
    }

    async fn fetch(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        self.fetch_missing(transfer).await
    }

    async fn absorb(&self, incoming: &Incoming) -> Result<()> {
        self.import(incoming).await
    }

    async fn movable_refs(&self) -> Result<RefMap> {
        self.read(|_, repository| refs::movable(repository)).await
    }

    async fn advances(&self, mut pairs: Vec<(String, String)>) -> Result<HashSet<(String, String)>> {
        if pairs.is_empty() {
            return Ok(HashSet::new());
        }
        self.read(move |_, repository| {
            let descends =
                |old: &str, new: &str| repository.graph_descendant_of(Oid::from_str(new)?, Oid::from_str(old)?);
            // What cannot be compared, such as tag objects, counts as replaced and is kept.
            pairs.retain(|(old, new)| descends(old, new).unwrap_or(false));
            Ok(pairs.into_iter().collect())
        })
        .await
    }

    async fn update_refs(&self, updates: &[RefUpdate]) -> Result<()> {
        let kept: HashSet<_> =
            updates.iter().filter(|update| update.keep).filter_map(|update| update.old.as_ref()).collect();
        self.transact(kept.into_iter().map(|id| format!("update {}{id} {id}\n", refs::KEPT)).collect()).await?;
        // Deletions go first and alone, since `a` must be gone before `a/b` can be made.
        let mut deletions = Vec::new();
        let mut changes = Vec::new();
        for RefUpdate { name, old, new, .. } in updates {
            match (old, new) {
                (Some(old), None) => deletions.push(format!("delete {name} {old}\n")),
                (Some(old), Some(new)) => changes.push(format!("update {name} {new} {old}\n")),
                (None, Some(new)) => changes.push(format!("create {name} {new}\n")),
                (None, None) => {}
            }
        }
        self.transact(deletions).await?;
        self.transact(changes).await?;
        if updates.len() > MOST_LOOSE_REFS { self.pack_refs().await } else { Ok(()) }
    }

    async fn release_kept(&self, ids: Vec<String>) -> Result<()> {
        self.transact(HashSet::<_>::from_iter(ids).iter().map(|id| format!("delete {}{id}\n", refs::KEPT)).collect())
            .await
    }

    async fn set_default_branch(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let change = move |_: &Self, repository: &git2::Repository| {
            let is_new = refs::head(repository)?.as_ref() != Some(&name);
            Ok((is_new && name.starts_with(refs::HEADS) && refs::movable(repository)?.contains_key(&name))
                .then_some(name))
        };
        let Some(name) = self.read(change).await? else { return Ok(()) };
        self.files("set the default branch", move |path| {
            files::replace(&path.join("HEAD"), &refs::unescape(&format!("ref: {name}\n")))
        })
        .await
    }

    async fn needs_repack(&self) -> Result<bool> {
        self.files("read the repository", layout::needs_repack).await
    }

    async fn repack_copy(&self) -> Result<Vec<PathBuf>> {
        let before = self.files("read the repository", layout::object_files).await?;
        // Unreachable objects stay: the copy lacks the refs that hold kept tips, and whatever else was pushed.
        self.command("repack")
            .flags(&["-a", "-d", "-q", "-n", "--keep-unreachable"])
            .deadline(LONG_DEADLINE)
            .output()
            .await?;
        Ok(before)
    }

    async fn adopt_repacked(&self, copy: &Path, superseded: Vec<PathBuf>) -> Result<()> {
        let copy = copy.to_owned();
        let adopt = move |path: &Path| {
            let current: HashSet<_> = layout::import_objects(&copy, path)?.into_iter().collect();
            files::remove(&path.join("objects/pack/multi-pack-index"))?;
            superseded
                .iter()
                .rev()
                .filter(|name| !current.contains(*name))
                .try_for_each(|name| files::remove(&path.join(name)))
        };
        self.files("store the repacked objects", adopt).await?;
        self.pack_refs().await
    }
}
