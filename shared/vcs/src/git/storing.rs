//! Writing to a Git repository.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use git2::Oid;
use repoyard_base::clock::Time;
use repoyard_base::{Result, files};

use super::{Git, borrowing, layout, refs};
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

    pub(super) async fn sync_since(&self, start: Time) -> Result<()> {
        self.files("flush the repository", move |path| layout::sync_folders(path, start)).await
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

    async fn copy_from(&self, source: &Path) -> Result<bool> {
        let source = Self { tools: self.tools.clone(), path: source.to_owned() };
        let refs::Movable { sound, mut symbolic, .. } = source.read(|_, repository| refs::movable(repository)).await?;
        symbolic.retain(|_, other| sound.contains_key(other));
        let copy = move |path: &Path| {
            layout::link_objects(&source.path.join("objects"), &path.join("objects"))?;
            borrowing::link_borrowed(&source.path.join("objects"), &path.join("objects"))?;
            layout::copy_shallow(&source.path, path)?;
            fs::write(path.join("HEAD"), fs::read(source.path.join("HEAD"))?)?;
            for (name, other) in &symbolic {
                let file = path.join(OsStr::from_bytes(&refs::unescape(name)));
                file.parent().map_or(Ok(()), fs::create_dir_all)?;
                fs::write(file, refs::unescape(&format!("ref: {other}\n")))?;
            }
            let direct = sound.iter().filter(|(name, _)| !symbolic.contains_key(*name));
            let lines: String = direct.map(|(name, id)| format!("{id} {name}\n")).collect();
            fs::write(path.join("packed-refs"), refs::unescape(&lines))
        };
        self.files("copy the repository", copy).await.map(|()| true)
    }

    /// A borrower only ever writes to its own.
    async fn shared_store(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    async fn stand_alone(&self) -> Result<()> {
        self.files("copy the borrowed objects", |path| borrowing::stand_alone(&path.join("objects"))).await
    }

    async fn heal(&self) -> Result<()> {
        self.files("clear stale files from the repository", layout::remove_debris).await
    }

    async fn fetch(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        self.fetch_missing(transfer).await
    }

    /// Git has no phases.
    async fn follow_habits(&self, _: &Incoming) -> Result<()> {
        Ok(())
    }

    async fn absorb(&self, incoming: &Incoming) -> Result<()> {
        self.import(incoming).await
    }

    async fn movable_refs(&self) -> Result<RefMap> {
        self.read(|_, repository| Ok(refs::movable(repository)?.sound)).await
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
        let start = Time::now();
        let ours = self.read(|_, repository| refs::movable(repository)).await?;
        let new_values: HashMap<_, _> = updates.iter().map(|update| (&update.name, &update.new)).collect();
        // Git will not write over a ref that it cannot read.
        let broken: Vec<_> =
            ours.broken.iter().filter(|name| new_values.contains_key(name)).map(|name| refs::unescape(name)).collect();
        let clear =
            move |path: &Path| broken.iter().try_for_each(|name| files::remove(&path.join(OsStr::from_bytes(name))));
        self.files("clear a broken ref", clear).await?;
        let kept: HashSet<_> =
            updates.iter().filter(|update| update.keep).filter_map(|update| update.old.as_ref()).collect();
        self.transact(kept.into_iter().map(|id| format!("update {}{id} {id}\n", refs::KEPT)).collect()).await?;
        // Deletions go first and alone, since `a` must be gone before `a/b` can be made.
        let mut deletions = Vec::new();
        let mut changes = Vec::new();
        for RefUpdate { name, new, .. } in updates {
            let follows_by_itself = ours.symbolic.get(name).is_some_and(|other| new_values.get(other) == Some(&new));
            match new {
                None => deletions.push(format!("delete {name}\n")),
                Some(_) if follows_by_itself => {}
                Some(new) => changes.push(format!("update {name} {new}\n")),
            }
        }
        self.transact(deletions).await?;
        self.transact(changes).await?;
        if updates.len() > MOST_LOOSE_REFS {
            self.pack_refs().await?;
        }
        self.sync_since(start).await
    }

    async fn release_kept(&self, ids: Vec<String>) -> Result<()> {
        self.transact(HashSet::<_>::from_iter(ids).iter().map(|id| format!("delete {}{id}\n", refs::KEPT)).collect())
            .await
    }

    async fn set_default_branch(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let set = move |path: &Path| match refs::head(path)? {
            Some(current) if current == name => Ok(()),
            _ => files::replace(&path.join("HEAD"), &refs::unescape(&format!("ref: {name}\n"))),
        };
        self.files("set the default branch", set).await
    }

    async fn needs_repack(&self) -> Result<bool> {
        self.files("read the repository", layout::needs_repack).await
    }

    async fn repack_copy(&self) -> Result<Vec<PathBuf>> {
        let before = self.files("read the repository", |path| layout::object_files(&path.join("objects"))).await?;
        // Unreachable objects stay: the copy lacks the refs that hold kept tips, and whatever else was pushed.
        self.command("repack")
            .flags(&["-a", "-d", "-q", "-n", "--keep-unreachable"])
            .deadline(LONG_DEADLINE)
            .output()
            .await?;
        Ok(before)
    }

    async fn adopt_repacked(&self, copy: &Path, superseded: Vec<PathBuf>) -> Result<()> {
        let copy = copy.join("objects");
        let adopt = move |path: &Path| {
            let path = &path.join("objects");
            let current: HashSet<_> = layout::import_objects(&copy, path)?.into_iter().collect();
            files::remove(&path.join("pack/multi-pack-index"))?;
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
