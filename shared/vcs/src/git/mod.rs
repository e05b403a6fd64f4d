//! Git. libgit2 reads; the `git` program transfers and writes refs.

mod borrowing;
mod browsing;
mod commit;
mod fetch;
mod graph;
mod history;
mod hooks;
mod large;
mod layout;
mod listing;
mod packs;
mod pushing;
mod ref_files;
mod refs;
mod serving;
mod storing;
mod upkeep;

use std::path::{Path, PathBuf};

use git2::{Oid, Repository};
use repoyard_base::{Error, IoContext, Result, blocking};

use super::command::Command;
use super::{ChangesetId, Tools, fixture};

pub(super) use self::borrowing::alternates;
pub(super) use self::graph::Graph;
pub(super) use self::layout::{is_ordinary, stamp};
pub(super) use self::ref_files::Packed;
pub use self::refs::is_valid_ref_name;

#[derive(Clone)]
pub(super) struct Git {
    pub tools: Tools,
    pub path: PathBuf,
}

pub(super) fn configure_library() {
    // Repositories are opened per call, so the object cache would only take memory.
    git2::opts::enable_caching(false);
    git2::opts::strict_hash_verification(false);
}

impl Git {
    /// Runs libgit2 work on a blocking thread.
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &Repository) -> ReadResult<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        let open_and_work = move || work(&this, &Repository::open_bare(&this.path)?);
        let result = blocking(move || Ok(open_and_work()?)).await;
        result.map_err(|error| match error {
            Error::Vcs(message) => Error::Vcs(self.tools.0.workspace.hide_root(&message)),
            error => error,
        })
    }

    /// Runs plain file work on a blocking thread.
    async fn files<T: Send + 'static>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&Path) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.path.clone();
        blocking(move || work(&path).doing(doing)).await
    }

    fn command(&self, subcommand: &'static str) -> Command {
        Command::git(&self.tools, subcommand).repository(&self.path)
    }

    /// A command that sees this repository's objects, but none of its config or attributes.
    async fn neutral_command(&self, subcommand: &'static str) -> Result<Command> {
        let neutral = fixture::provide(&*self.tools.0.workspace, "neutral.git", layout::init).await?;
        Ok(Command::git(&self.tools, subcommand)
            .repository(&neutral)
            .env("GIT_OBJECT_DIRECTORY", self.path.join("objects"))
            .env("GIT_SHALLOW_FILE", self.path.join("shallow")))
    }
}

/// An error of code that calls libgit2. It lets `?` convert that library's errors.
pub(crate) struct ReadError(Error);

type ReadResult<T> = Result<T, ReadError>;

impl From<git2::Error> for ReadError {
    fn from(error: git2::Error) -> Self {
        Self(Error::Vcs(format!("cannot read the repository: {}", error.message())))
    }
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        error.0
    }
}

fn oid(id: &ChangesetId) -> ReadResult<Oid> {
    commit::parse_oid(id.as_str().as_bytes()).ok_or_else(|| Error::not_found("revision", id).into())
}

fn changeset_id(oid: Oid) -> ChangesetId {
    ChangesetId::from_bytes(oid.as_bytes())
}
