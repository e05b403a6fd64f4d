//! Git and Mercurial behind one trait, with their child processes and the addresses of upstreams.
//!
//! A repository is a path here. Nothing knows of SQL, Redis, users or jobs.

mod command;
mod comparison;
mod failure;
mod fixture;
mod git;
mod hg;
mod large;
mod model;
mod process;
mod pushing;
mod remote;
mod replay;
mod revision;
mod stats;
mod tools;
pub mod upstream;
mod watch;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use repoyard_base::clock::Time;
use repoyard_base::{Result, Vcs};

pub use self::command::Input;
pub use self::comparison::{Comparison, Range};
pub use self::git::is_valid_ref_name;
pub use self::large::{
    Content, Intake, LargeFile, LargeFiles, LargeId, LargeStore, Missing, Pointer, STANDINS, require_allowed_size,
};
pub use self::model::*;
pub use self::process::ByteStream;
pub use self::pushing::{LOOP_DETECTED, Manner, Pushing, RefChange, Step, VIA_HEADER};
pub use self::remote::{Answer, Checked, Network};
pub use self::revision::Revision;
pub use self::stats::Stats;
pub use self::tools::{Program, Tools};

/// One repository on disk.
pub trait Backend: History + Browsing + Storing + Serving + Pushing + Upkeep + LargeFiles {}

impl<T: History + Browsing + Storing + Serving + Pushing + Upkeep + LargeFiles> Backend for T {}

/// Reading. It takes no lock: both systems keep readers safe from writers.
#[async_trait]
pub trait History: Send + Sync {
    /// A cheap fingerprint that changes whenever the refs or the history do.
    async fn stamp(&self) -> Result<String>;

    /// The newest changeset of any branch.
    async fn tip(&self) -> Result<Option<Changeset>>;

    async fn refs(&self) -> Result<Arc<Refs>>;

    /// Finds a changeset by its number, or by a hash or the start of one.
    async fn lookup(&self, key: &Lookup) -> Result<Option<ChangesetId>>;

    async fn log(&self, query: LogQuery) -> Result<Vec<Changeset>>;

    async fn tree(&self, id: &ChangesetId) -> Result<Arc<Tree>>;

    /// The content of a file that [`Self::tree`] lists.
    async fn file(&self, id: &ChangesetId, path: &[u8]) -> Result<ByteStream>;

    /// The changes against the first parent.
    async fn diff(&self, id: &ChangesetId, style: DiffStyle) -> Result<ByteStream>;

    /// It has the content of the large files that are here.
    async fn archive(&self, id: &ChangesetId, format: ArchiveFormat, top_folder: &str) -> Result<ByteStream>;

    /// Counts all commits, and the files of `files_of`.
    async fn stats(&self, files_of: &ChangesetId) -> Result<Stats>;

    /// What the repository says of itself, for adopting it.
    async fn description(&self) -> Option<String>;
    /// The names of the hooks that its config or folder has, but for Kallithea's and RhodeCode's own. None of them runs here.
    async fn hooks(&self) -> Result<Vec<String>>;
    /// The branch that a clone checks out, whether or not it exists. This is cheap.
    async fn default_branch(&self) -> Result<Option<String>>;
    /// Fails, with the reason, if the repository cannot be served.
    async fn check(&self) -> Result<()>;
}

/// What people ask of a history when they read it. A changeset that is given must be one that [`History::lookup`] finds.
#[async_trait]
pub trait Browsing: Send + Sync {
    /// A changeset and all its ancestors, each before its parents.
    async fn lineage(&self, id: &ChangesetId) -> Result<Vec<ChangesetId>>;

    /// In the order given, and without their files.
    async fn describe(&self, ids: &[ChangesetId]) -> Result<Vec<Changeset>>;

    /// The changesets that led to the state of a file or folder, newest first.
    async fn history_of(&self, id: &ChangesetId, node: &Node, skip: usize, count: usize) -> Result<Vec<ChangesetId>>;

    /// For each line of a file, the changeset that last changed it.
    async fn annotate(&self, id: &ChangesetId, path: &[u8]) -> Result<Vec<ChangesetId>>;

    /// A diff in Git's format.
    async fn changes(&self, query: &DiffQuery) -> Result<ByteStream>;
}

/// Writing. Except where noted, the caller is the repository's only writer.
#[async_trait]
pub trait Storing: Send + Sync {
    /// Where files of our own may lie.
    fn control_folder(&self) -> PathBuf;

    /// Whether ref names work like paths, so that `a` rules out `a/b`.
    fn nests_refs(&self) -> bool;

    async fn init(&self) -> Result<()>;

    /// Fills this new repository from one that nobody is writing to. The copy shares files but depends on none.
    ///
    /// Returns whether its changesets have the same numbers.
    async fn copy_from(&self, source: &Path) -> Result<bool>;
    /// A number for the store, if other repositories can write to that too. They all have the same.
    async fn shared_store(&self) -> Result<Option<u64>>;
    /// Gives the repository its own copy of what it has from its [`lenders`].
    async fn stand_alone(&self) -> Result<()>;

    /// Clears what a writer that crashed left behind.
    async fn heal(&self) -> Result<()>;

    /// Brings what this repository lacks into staging. It writes nothing here and needs no lock.
    async fn fetch(&self, transfer: Transfer<'_>) -> Result<Incoming>;

    /// Takes over whether the source publishes and exchanges obsolescence markers.
    async fn follow_habits(&self, incoming: &Incoming) -> Result<()>;
    /// Adds fetched changesets, without moving refs.
    async fn absorb(&self, incoming: &Incoming) -> Result<()>;

    /// Git's branches, tags and notes, or Mercurial's bookmarks. Those that lead nowhere are left out.
    async fn movable_refs(&self) -> Result<RefMap>;

    /// Those pairs of old and new id in which the new descends from the old.
    async fn advances(&self, pairs: Vec<(String, String)>) -> Result<HashSet<(String, String)>>;

    async fn update_refs(&self, updates: &[RefUpdate]) -> Result<()>;

    /// Lets go of tips that [`RefUpdate::keep`] held on to.
    async fn release_kept(&self, ids: Vec<String>) -> Result<()>;

    /// `name` is a whole ref name.
    async fn set_default_branch(&self, name: &str) -> Result<()>;
}

/// Keeping a repository in shape.
#[async_trait]
pub trait Upkeep: Send + Sync {
    /// In bytes. A file that forks share counts for each of them.
    async fn size(&self) -> Result<u64>;
    async fn needs_repack(&self) -> Result<bool>;
    /// Makes a hard-linked copy to work on. Nobody may write meanwhile, but everybody afterwards.
    async fn begin_overhaul(&self) -> Result<Box<dyn Overhaul>>;
}

#[async_trait]
pub trait Overhaul: Send + Sync {
    /// What the system's own check finds wrong.
    async fn verify(&self) -> Result<Vec<String>>;
    /// Returns whether applying this will remove objects.
    async fn repack(&mut self, tidying: Tidying) -> Result<bool>;
    /// The caller is the only writer of the repository, which now lies at `path`.
    ///
    /// Returns since when the oldest of the remaining objects that nothing leads to has been set aside.
    async fn apply(self: Box<Self>, path: &Path) -> Result<Option<Time>>;
}

/// Answering stock clients.
#[async_trait]
pub trait Serving: Send + Sync {
    /// Runs one request of the system's HTTP protocol. Git gives a body; Mercurial a CGI reply.
    async fn serve(&self, request: WireRequest) -> Result<ByteStream>;

    /// Tidies up after a push, given the refs from before it and the time when it started.
    async fn after_push(&self, before: &RefMap, started: Time) -> Result<()>;
}

/// As [`History::stamp`], for many repositories on one blocking thread.
pub fn stamp(vcs: Vcs, path: &Path) -> io::Result<String> {
    match vcs {
        Vcs::Git => git::stamp(path),
        Vcs::Hg => hg::stamp(path),
    }
}

/// False if the repository's format gives reason for a [`History::check`]. This blocks.
pub fn is_ordinary(vcs: Vcs, path: &Path) -> bool {
    match vcs {
        Vcs::Git => git::is_ordinary(path),
        Vcs::Hg => hg::is_ordinary(path),
    }
}

/// Git's alternates, or the source of a Mercurial share. This blocks.
pub fn lenders(vcs: Vcs, path: &Path) -> io::Result<Vec<Lender>> {
    let (base, written) = match vcs {
        Vcs::Git => (path.join("objects"), git::alternates(&path.join("objects"))?),
        Vcs::Hg => (path.join(".hg"), Vec::from_iter(hg::shared_path(path)?)),
    };
    let resolve = |written: PathBuf| {
        let path = base.join(&written);
        Lender { path: path.canonicalize().unwrap_or(path), is_relative: written.is_relative() }
    };
    Ok(written.into_iter().map(resolve).collect())
}

/// Collects a stamp.
#[derive(Default)]
pub(crate) struct Stamp(sha2::Sha256);

impl Stamp {
    fn add(&mut self, bytes: &[u8]) {
        sha2::Digest::update(&mut self.0, bytes);
        sha2::Digest::update(&mut self.0, [0]);
    }

    /// For a file that is appended to or replaced whole, and may be absent.
    fn add_metadata(&mut self, path: &Path) -> io::Result<()> {
        use std::os::unix::fs::MetadataExt;
        let found = repoyard_base::files::absent_as_none(path.metadata())?;
        self.add(
            format!("{:?}", found.map(|file| (file.ino(), file.len(), file.mtime(), file.mtime_nsec()))).as_bytes(),
        );
        Ok(())
    }

    fn add_content(&mut self, path: &Path) -> io::Result<()> {
        self.add(&repoyard_base::files::absent_as_none(std::fs::read(path))?.unwrap_or_default());
        Ok(())
    }

    fn finish(self) -> String {
        hex::encode(&sha2::Digest::finalize(self.0)[..16])
    }
}
