//! Repacking, pruning and verifying.
//!
//! The slow part works on a hard-linked copy, so pushes go on. Objects that nothing leads to are set aside in a pack of
//! their own, which goes once it is older than the grace period.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use repoyard_base::clock::Time;
use repoyard_base::scratch::Scratch;
use repoyard_base::{Error, Result, files};

use super::packs::{self, Packs, Record};
use super::ref_files::{RefFiles, Target};
use super::storing::{COMMIT_GRAPH, link_contents};
use super::{Git, layout, refs};
use crate::command::{Command, LONG_DEADLINE};
use crate::{Input, Overhaul, Tidying, Upkeep, failure};

struct GitOverhaul {
    copy: Git,
    _scratch: Box<dyn Scratch>,
    /// The refs that the copy was made with.
    refs: RefFiles,
    /// Why objects that no ref leads to might be needed all the same.
    scruple: Option<String>,
    record: Record,
    /// The files that the new packs replace, relative to `objects`.
    superseded: Vec<PathBuf>,
    drops_objects: bool,
}

#[async_trait]
impl Upkeep for Git {
    async fn size(&self) -> Result<u64> {
        self.files("measure the repository", files::size_on_disk).await
    }

    async fn needs_repack(&self) -> Result<bool> {
        self.files("read the repository", packs::needs_repack).await
    }

    async fn begin_overhaul(&self) -> Result<Box<dyn Overhaul>> {
        let scratch = self.tools.0.workspace.scratch().await?;
        let copy = Self { tools: self.tools.clone(), path: scratch.path("copy.git") };
        let refs = self.read(refs::files).await?;
        let is_precious = self
            .read(|_, repository| Ok(repository.config()?.get_bool("extensions.preciousObjects").unwrap_or(false)))
            .await?;
        let to = copy.path.clone();
        let link = move |path: &Path| {
            layout::init(&to)?;
            link_contents(path, &to)?;
            refs.copy_to(&to, |_| true)?;
            Record::load(path).save(&to)?;
            Ok((refs, path.join("worktrees").exists()))
        };
        let (refs, has_worktrees) = self.files("copy the repository", link).await?;
        let scruple = match broken(&refs).first() {
            Some(name) => Some(format!("the ref `{name}` is broken")),
            None if has_worktrees => Some("it has worktrees".to_owned()),
            None => is_precious.then(|| "its config has `preciousObjects`".to_owned()),
        };
        Ok(Box::new(GitOverhaul {
            copy,
            _scratch: scratch,
            refs,
            scruple,
            record: Record::default(),
            superseded: Vec::new(),
            drops_objects: false,
        }))
    }
}

fn broken(refs: &RefFiles) -> Vec<&String> {
    refs.all().filter(|(_, target)| **target == Target::Broken).map(|(name, _)| name).collect()
}

fn tips(refs: &RefFiles) -> HashSet<git2::Oid> {
    refs.all().filter_map(|(_, target)| refs.resolve(target)).map(|(id, _)| id).collect()
}

/// The pack that a file belongs to, unless it is a loose object.
fn pack_of(file: &Path) -> Option<&str> {
    file.starts_with("pack").then(|| file.file_stem()?.to_str())?
}

impl GitOverhaul {
    /// Returns the new pack's name, unless it would be empty.
    async fn pack(&self, choose: impl FnOnce(Command) -> Command) -> Result<Option<String>> {
        let pack = self.copy.command("pack-objects").flags(&["--quiet", "--non-empty", "--delta-base-offset"]);
        let pack = pack.config("pack.writeReverseIndex", true).config("pack.writeBitmapLookupTable", true);
        let output = choose(pack).operand("objects/pack/pack").deadline(LONG_DEADLINE).output().await?;
        Ok(String::from_utf8_lossy(&output).split_whitespace().next().map(|hash| format!("pack-{hash}")))
    }

    /// Packs the loose objects and those of `packs`, except those that the main pack has.
    async fn pack_rest<'a>(&self, packs: impl Iterator<Item = &'a String>) -> Result<Option<String>> {
        let main = self.record.main.as_ref();
        let mut lines: Vec<_> = packs.filter(|name| Some(*name) != main).map(|name| format!("{name}.pack\n")).collect();
        lines.extend(main.map(|name| format!("^{name}.pack\n")));
        self.pack(|pack| pack.flags(&["--stdin-packs", "--unpacked"]).input(Input::Bytes(lines.concat().into()))).await
    }

    async fn repack_whole(&mut self, packs: Packs, tidying: Tidying) -> Result<()> {
        let earlier: Vec<_> = packs.added.into_keys().chain(self.record.main.take()).collect();
        self.record.main = self.pack(|pack| pack.flags(&["--all", "--write-bitmap-index"])).await?;
        let now = Time::now();
        if !tidying.grace.is_zero() {
            let rest = self.pack_rest(earlier.iter()).await?;
            self.record.unreachable.extend(rest.map(|name| (name, now)));
        }
        let count = self.record.unreachable.len();
        self.record.unreachable.retain(|_, since| self.scruple.is_some() || now < *since + tidying.grace);
        self.drops_objects = tidying.grace.is_zero() || self.record.unreachable.len() < count;
        // Written anew, since the old one may name commits that are about to go.
        self.copy.files("write to staging", |path| files::remove(&path.join(COMMIT_GRAPH))).await?;
        // Git accepts commits that it cannot put into a graph, and works without one.
        self.copy
            .command("commit-graph")
            .flags(&["write", "--reachable", "--no-progress"])
            .deadline(LONG_DEADLINE)
            .run()
            .await?;
        Ok(())
    }

    /// Fails if a push has meanwhile made use of an object that is about to go.
    async fn require_unneeded(&self, real: &Git) -> Result<()> {
        let before = tips(&self.refs);
        let now = tips(&real.read(refs::files).await?);
        if now.is_subset(&before) {
            return Ok(());
        }
        let superseded: HashSet<_> = self.superseded.iter().cloned().collect();
        let objects = self.copy.path.join("objects");
        let make_as_it_will_be = move |path: &Path| {
            layout::link_objects(&path.join("objects"), &objects)?;
            superseded.iter().try_for_each(|name| files::remove(&objects.join(name)))
        };
        real.files("write to staging", make_as_it_will_be).await?;
        let new: String = now.difference(&before).map(|id| format!("{id}\n")).collect();
        let walk = self.copy.command("rev-list").flags(&["--objects", "--quiet", "--stdin", "--not", "--all"]);
        let (_, exit) = walk.input(Input::Bytes(new.into())).run().await?;
        if exit.is_success {
            Ok(())
        } else {
            Err(Error::Busy("a push has brought back what was to be pruned".to_owned()))
        }
    }
}

#[async_trait]
impl Overhaul for GitOverhaul {
    async fn verify(&self) -> Result<Vec<String>> {
        let fsck = self.copy.command("fsck").flags(&["--full", "--no-dangling", "--no-progress"]);
        let (output, exit) = fsck.deadline(LONG_DEADLINE).run().await?;
        let mut findings: Vec<_> =
            broken(&self.refs).iter().map(|name| format!("the ref `{name}` is broken")).collect();
        findings.extend(failure::findings(&output, &exit));
        Ok(findings)
    }

    async fn repack(&mut self, tidying: Tidying) -> Result<bool> {
        if let Some(scruple) = self.scruple.as_ref().filter(|_| tidying.grace.is_zero()) {
            return Err(Error::Conflict(format!("nothing was pruned, since {scruple}")));
        }
        let look = |path: &Path| Ok((Packs::read(path)?, layout::object_files(&path.join("objects"))?));
        let (packs, before) = self.copy.files("read the repository", look).await?;
        self.record = packs.record.clone();
        let mut merged = None;
        if packs.needs_only_merging() && !tidying.is_thorough {
            merged = self.pack_rest(packs.added.keys()).await?;
        } else {
            self.repack_whole(packs, tidying).await?;
        }
        let staying: HashSet<_> =
            self.record.unreachable.keys().chain(&self.record.main).chain(&merged).map(String::as_str).collect();
        self.superseded =
            before.into_iter().filter(|file| pack_of(file).is_none_or(|pack| !staying.contains(pack))).collect();
        let superseded = self.superseded.clone();
        let clear =
            move |path: &Path| superseded.iter().try_for_each(|name| files::remove(&path.join("objects").join(name)));
        self.copy.files("write to staging", clear).await?;
        Ok(self.drops_objects)
    }

    async fn apply(self: Box<Self>, path: &Path) -> Result<Option<Time>> {
        let real = Git { tools: self.copy.tools.clone(), path: path.to_owned() };
        let start = Time::now();
        if self.drops_objects {
            self.require_unneeded(&real).await?;
            real.command("reflog").flags(&["expire", "--expire-unreachable=now", "--all"]).output().await?;
        }
        let Self { copy, _scratch, record, superseded, .. } = *self;
        let oldest = record.unreachable.values().min().copied();
        real.files("store the repacked objects", move |path| replace_objects(path, &copy.path, &superseded, &record))
            .await?;
        real.command("pack-refs").flag("--all").output().await?;
        real.sync_since(start).await.map(|()| oldest)
    }
}

/// Old files go only after the new ones are on disk, so every object that stays is readable at every moment.
fn replace_objects(path: &Path, copy: &Path, superseded: &[PathBuf], record: &Record) -> std::io::Result<()> {
    let objects = path.join("objects");
    layout::import_objects(&copy.join("objects"), &objects)?;
    // Whatever lists commits or packs must not name one that is gone.
    for index in ["info/commit-graphs", "info/commit-graph", "info/packs", "pack/multi-pack-index"] {
        files::remove(&objects.join(index))?;
    }
    files::create_dirs(&objects.join("info"))?;
    files::absent_as_none(fs::rename(copy.join(COMMIT_GRAPH), path.join(COMMIT_GRAPH)))?;
    files::sync(&objects.join("info"))?;
    // In reverse, since an index must go before its pack.
    for file in superseded.iter().rev().map(|name| objects.join(name)) {
        let companions = ["keep", "mtimes"].map(|ending| file.with_extension(ending));
        let companions = companions.iter().filter(|_| file.extension().is_some_and(|ending| ending == "pack"));
        companions.chain([&file]).try_for_each(|file| files::remove(file))?;
    }
    record.save(path)
}
