//! Writing to a Git repository.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use git2::Oid;
use repoyard_base::clock::Time;
use repoyard_base::{IoContext, Result, files};

use super::ref_files::{Target, direct_target};
use super::{Git, borrowing, layout, refs};
use crate::*;

/// From this many changed refs on, one file for all beats one for each.
const MOST_LOOSE_REFS: usize = 50;
pub(super) const COMMIT_GRAPH: &str = "objects/info/commit-graph";

impl Git {
    /// Sets refs, or with `None` deletes them.
    async fn write_refs(&self, mut changes: BTreeMap<String, Option<String>>) -> Result<()> {
        let start = Time::now();
        let few = self.read(move |git, repository| {
            let files = refs::files(git, repository)?;
            let mut is_plain = true;
            for (name, target) in files.all() {
                match target {
                    Target::Symbolic(other)
                        if changes.get(name).is_some_and(|new| new.is_some() && changes.get(other) == Some(new)) =>
                    {
                        // It follows by itself.
                        changes.remove(name);
                    }
                    // Git will not write over a ref that it cannot read.
                    Target::Broken => is_plain &= !changes.contains_key(name),
                    _ => {}
                }
            }
            // Nor will it delete `a` and make `a/b` at once.
            if is_plain && changes.len() <= MOST_LOOSE_REFS && changes.values().all(Option::is_some) {
                return Ok(changes);
            }
            let objects = repository.odb()?;
            let targets =
                changes.into_iter().map(|(name, new)| (name, new.map(|id| direct_target(&objects, id.as_bytes()))));
            files.rewrite(git, &targets.collect()).doing("write the refs")?;
            Ok(BTreeMap::new())
        });
        let line = |(name, new): (String, Option<String>)| format!("update {name} {}\n", new.unwrap_or_default());
        let lines: String = few.await?.into_iter().map(line).collect();
        if !lines.is_empty() {
            let input = Input::Bytes(refs::unescape(&lines).into());
            self.command("update-ref").flags(&["--no-deref", "--stdin"]).input(input).output().await?;
        }
        self.sync_since(start).await
    }

    pub(super) async fn sync_since(&self, start: Time) -> Result<()> {
        self.files("flush the repository", move |path| layout::sync_folders(path, start)).await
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
        let files = source.read(refs::files).await?;
        let store = self.store();
        let copy = move |path: &Path| {
            link_contents(&source.path, path)?;
            store.link_all_from(&source.store())?;
            files.copy_to(path, |name| refs::is_movable(name.as_bytes()))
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
        self.read(|git, repository| Ok(refs::movable(git, repository)?.sound)).await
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
        let kept = updates.iter().filter(|update| update.keep).filter_map(|update| update.old.clone());
        let kept: BTreeMap<_, _> = kept.map(|id| (format!("{}{id}", refs::KEPT), Some(id))).collect();
        if !kept.is_empty() {
            self.write_refs(kept).await?;
        }
        self.write_refs(updates.iter().map(|update| (update.name.clone(), update.new.clone())).collect()).await
    }

    async fn release_kept(&self, ids: Vec<String>) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        self.write_refs(ids.iter().map(|id| (format!("{}{id}", refs::KEPT), None)).collect()).await
    }

    async fn set_default_branch(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let set = move |path: &Path| match refs::head(path)? {
            Some(current) if current == name => Ok(()),
            _ => files::replace(&path.join("HEAD"), &refs::unescape(&format!("ref: {name}\n"))),
        };
        self.files("set the default branch", set).await
    }
}

/// Gives a new repository all of another but its refs. This blocks.
pub(super) fn link_contents(source: &Path, path: &Path) -> std::io::Result<()> {
    layout::link_objects(&source.join("objects"), &path.join("objects"))?;
    borrowing::link_borrowed(&source.join("objects"), &path.join("objects"))?;
    // It only makes things quicker, and may not be there.
    fs::hard_link(source.join(COMMIT_GRAPH), path.join(COMMIT_GRAPH)).ok();
    layout::copy_shallow(source, path)?;
    fs::write(path.join("HEAD"), fs::read(source.join("HEAD"))?)
}
