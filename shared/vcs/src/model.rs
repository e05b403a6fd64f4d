//! The values that cross the backend trait.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::Seek;
use std::path::PathBuf;
use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::scratch::Scratch;
use repoyard_base::text::decode_path;
use repoyard_base::{Error, IoContext, Progress, Result};
use serde::{Deserialize, Serialize};

use super::Input;
use crate::hg::Habits;
use crate::large::STANDINS;
use crate::{Checked, Pointer, Stamp};

/// Nested trees can describe more paths than any memory holds.
const MOST_TREE_ENTRIES: usize = 2_000_000;

/// A whole hash in lower-case hexadecimal, and so safe on any command line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChangesetId(String);

impl ChangesetId {
    pub fn parse(text: &str) -> Option<Self> {
        (text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_hexdigit())).then(|| Self(text.to_ascii_lowercase()))
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        Self(hex::encode(bytes))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn short(&self) -> &str {
        self.0.get(..12).unwrap_or(&self.0)
    }
}

impl fmt::Display for ChangesetId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changeset {
    pub id: ChangesetId,
    /// Its place in the history, from 0.
    pub revision: i64,
    pub author: String,
    pub date: Time,
    pub message: String,
    #[serde(skip)]
    pub parents: Vec<ChangesetId>,
    /// Mercurial's named branch, unless it is `default`.
    #[serde(skip)]
    pub branch: Option<String>,
    /// Only if the query asked for them.
    #[serde(skip)]
    pub files: Option<Box<ChangedFiles>>,
}

/// An author's name and e-mail address; either may be empty.
pub fn split_author(author: &str) -> (&str, &str) {
    match author.split_once('<') {
        Some((name, rest)) => (name.trim(), rest.split('>').next().unwrap_or_default().trim()),
        None if author.contains('@') => ("", author.trim()),
        None => (author.trim(), ""),
    }
}

impl Changeset {
    pub fn summary(&self) -> &str {
        self.message.trim_start().lines().next().unwrap_or_default()
    }
}

#[derive(Clone, Debug, Default)]
pub struct ChangedFiles {
    pub added: Vec<String>,
    pub changed: Vec<String>,
    pub removed: Vec<String>,
}

#[derive(Default)]
pub struct Refs {
    pub branches: BTreeMap<String, ChangesetId>,
    /// Mercurial's branches that have no open head, each with its last.
    pub closed_branches: BTreeMap<String, ChangesetId>,
    pub tags: BTreeMap<String, ChangesetId>,
    pub bookmarks: BTreeMap<String, ChangesetId>,
    pub default_branch: Option<String>,
}

pub enum Lookup {
    Number(u32),
    /// Lower-case hexadecimal.
    Hash(String),
}

#[derive(Clone, Default)]
pub struct LogQuery {
    /// The ends of the range, both included.
    pub start: Option<ChangesetId>,
    pub end: Option<ChangesetId>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// A branch that [`Refs`] lists, open or closed.
    pub branch: Option<String>,
    pub limit: Option<Limit>,
    /// With [`Limit::Newest`], how many still newer ones to pass over.
    pub skip: usize,
    pub with_files: bool,
}

/// Which end of a log to keep. The result is oldest first either way.
#[derive(Clone, Copy)]
pub enum Limit {
    Oldest(usize),
    Newest(usize),
}

impl LogQuery {
    pub fn only(id: &ChangesetId) -> Self {
        Self { start: Some(id.clone()), end: Some(id.clone()), with_files: true, ..Self::default() }
    }

    pub fn latest(count: usize) -> Self {
        Self { limit: Some(Limit::Newest(count)), ..Self::default() }
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    /// For showing. A part that is not UTF-8 is read as Latin-1.
    pub name: String,
    /// Set only if it differs from `name`.
    stored_name: Option<Box<[u8]>>,
    /// True of a submodule too, which unpacks as an empty folder.
    pub is_folder: bool,
    /// Mercurial's hash of the file's revision, where the manifest was read directly.
    pub(super) file_node: Option<[u8; 20]>,
    /// Whether this is a large file of Mercurial's, shown where a checkout would have it.
    is_alias: bool,
}

impl Node {
    pub fn path(&self) -> &[u8] {
        self.stored_name.as_deref().unwrap_or(self.name.as_bytes())
    }

    /// The path that history knows it by.
    pub fn tracked_path(&self) -> Vec<u8> {
        if self.is_alias { [STANDINS.as_bytes(), b"/", self.path()].concat() } else { self.path().to_vec() }
    }
}

/// Every file and folder of a changeset, sorted by name.
#[derive(Default)]
pub struct Tree(Vec<Node>);

impl Tree {
    pub(super) fn push(&mut self, path: &[u8], is_folder: bool, file_node: Option<[u8; 20]>) -> Result<()> {
        if self.0.len() >= MOST_TREE_ENTRIES {
            return Err(Error::Limit(format!("the changeset has more than {MOST_TREE_ENTRIES} files and folders")));
        }
        let name = decode_path(path);
        self.0.push(Node {
            stored_name: (name.as_bytes() != path).then(|| path.into()),
            name,
            is_folder,
            file_node,
            is_alias: false,
        });
        Ok(())
    }

    /// Sorts the nodes, and returns about how much memory they take.
    pub(super) fn finish(&mut self) -> usize {
        self.0.sort();
        self.0.dedup();
        self.0.iter().map(|node| node.name.len() + 88).sum()
    }

    /// For Mercurial: the same, with each large file also where a checkout would have it. `None` if there are none.
    pub fn with_large_files(&self) -> Option<Self> {
        let alias = |standin: &Node| Node {
            name: standin.name[STANDINS.len() + 1..].to_owned(),
            stored_name: standin.stored_name.as_ref().map(|path| path[STANDINS.len() + 1..].into()),
            is_alias: true,
            ..*standin
        };
        let aliases = self.under(STANDINS)?.iter().map(alias).filter(|alias| self.find(alias.path()).is_none());
        let mut tree = Self(self.0.iter().cloned().chain(aliases).collect());
        tree.finish();
        Some(tree)
    }

    /// Finds a node by its stored bytes, or by the name that is shown for them.
    pub fn find(&self, path: &[u8]) -> Option<&Node> {
        let name = decode_path(path);
        let alike =
            self.0[self.0.partition_point(|node| node.name < name)..].iter().take_while(|node| node.name == name);
        alike.max_by_key(|node| node.path() == path)
    }

    /// Everything under a folder at any depth, or `None` if it is no folder. The top is the empty text.
    pub fn under(&self, folder: &str) -> Option<&[Node]> {
        if folder.is_empty() {
            return Some(&self.0);
        }
        self.find(folder.as_bytes()).filter(|node| node.is_folder)?;
        let prefix = format!("{folder}/");
        let rest = &self.0[self.0.partition_point(|node| node.name < prefix)..];
        Some(&rest[..rest.partition_point(|node| node.name.starts_with(&prefix))])
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DiffStyle {
    Plain,
    /// With the header that `git am` or `hg import` needs.
    Patch,
}

#[derive(Clone)]
pub struct DiffQuery {
    /// `None` is the empty state before the first changeset.
    pub from: Option<ChangesetId>,
    pub to: ChangesetId,
    /// Only this file or folder.
    pub path: Option<Vec<u8>>,
    /// How many unchanged lines stand around a change.
    pub context: u32,
    pub ignores_whitespace: bool,
    /// Otherwise it only says that a binary file has changed.
    pub with_binary: bool,
}

impl DiffQuery {
    pub fn between(from: Option<ChangesetId>, to: ChangesetId) -> Self {
        Self { from, to, path: None, context: 3, ignores_whitespace: false, with_binary: true }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ArchiveFormat {
    Zip,
    TarGz,
    TarBz2,
}

/// Hashes by ref name.
pub type RefMap = BTreeMap<String, String>;

pub struct RefUpdate {
    pub name: String,
    pub old: Option<String>,
    /// `None` deletes the ref.
    pub new: Option<String>,
    /// Hold on to the old tip, out of sight of clones.
    pub keep: bool,
}

pub enum Source {
    Remote(Box<Checked>),
    /// A fork's parent.
    Local(PathBuf),
}

impl Source {
    pub(super) fn remote(&self) -> Option<&Checked> {
        match self {
            Self::Remote(checked) => Some(checked),
            Self::Local(_) => None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Transfer<'a> {
    pub source: &'a Source,
    pub progress: &'a Progress,
    /// How long the source may send nothing.
    pub stall_limit: Duration,
    /// With this, one quick request can tell that nothing has changed.
    pub last_seen: Option<&'a LastSeen>,
    /// Whether the repository is itself in staging, so that the fetch may write to it.
    pub is_into_draft: bool,
}

/// What the source had at the last pull.
pub struct LastSeen {
    pub refs: RefMap,
    pub default_branch: Option<String>,
}

/// What a fetch found.
#[derive(Default)]
pub struct Incoming {
    pub refs: RefMap,
    pub default_branch: Option<String>,
    pub is_empty: bool,
    /// Set only if it is certain that storing this changes nothing.
    pub is_unchanged: bool,
    /// Whether it brought any that were missing.
    pub has_changesets: bool,
    /// Refs that the source lists but cannot deliver. They are not among `refs`.
    pub broken_at_source: Vec<String>,
    /// Our own refs that lead nowhere.
    pub broken_here: Vec<String>,
    pub(super) scratch: Option<Box<dyn Scratch>>,
    pub(super) habits: Option<Habits>,
    /// Those in Mercurial's bundle.
    pub(super) pointers: Vec<Pointer>,
}

/// Whose data a repository uses.
pub struct Lender {
    /// A folder inside the lender, without symbolic links.
    pub path: PathBuf,
    /// Whether it is named from the borrower's place, so that moving the borrower breaks the tie too.
    pub is_relative: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Fetch,
    Push,
}

/// As the header `x-hgproto-1`, it gets a Mercurial answer that is not compressed.
pub const HG_UNCOMPRESSED: &str = "0.2 comp=none";

/// A request of Git's or Mercurial's HTTP protocol, already authorised for `service`.
pub struct WireRequest {
    pub service: Service,
    /// False for Git's advertisement of refs.
    pub is_post: bool,
    /// Git's older protocols over SSH: the body is a pipe from a client that waits for answers as it goes.
    pub is_dialogue: bool,
    /// Mercurial's query string, with exactly one `cmd`.
    pub query: String,
    /// `git-protocol`, or the `x-hg…` headers, with lower-case names.
    pub headers: Vec<(String, String)>,
    pub body: Input,
    pub body_length: u64,
    /// The repository's size on disk, if it is known.
    pub size: Option<u64>,
}

impl WireRequest {
    /// A push's body from its start. All handles share one position, so this also rewinds the request's own.
    pub(super) fn rewound(&self) -> Result<File> {
        let Input::File(file) = &self.body else { return Err(Error::internal("a push is not in a file")) };
        file.try_clone().and_then(|mut file| file.rewind().map(|()| file)).doing("read the push")
    }

    /// A fingerprint of all that the client sent, unless that is a file.
    pub(super) fn question(&self) -> Option<Stamp> {
        let mut question = Stamp::default();
        question.add(format!("{} {:?} {:?}", self.is_post, self.query, self.headers).as_bytes());
        match &self.body {
            Input::Nothing => {}
            Input::Bytes(body) => question.add(body),
            Input::File(_) => return None,
        }
        Some(question)
    }
}

/// What upkeep is to do.
#[derive(Clone, Copy)]
pub struct Tidying {
    /// How long objects that nothing leads to are kept. With zero they go at once.
    pub grace: Duration,
    /// Otherwise only small packs may be merged.
    pub is_thorough: bool,
}
