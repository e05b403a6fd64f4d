//! The `git` and `hg` programs, and what all repositories of a process share.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use repoyard_base::cache::Cache;
use repoyard_base::scratch::Workspace;
use repoyard_base::{Error, Result, Vcs, blocking};
use tokio::sync::OnceCell;

use super::command::Command;
use super::git::{Git, Graph, Packed};
use super::hg::{Extension, Helper, Hg};
use super::replay::Replays;
use super::{Backend, ChangesetId, Network, Refs, Tree};

const VERSION_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Tools(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub workspace: Arc<dyn Workspace>,
    network: Network,
    git: OnceCell<PathBuf>,
    hg: OnceCell<PathBuf>,
    versions: [OnceCell<String>; 2],
    pub helper: Helper,
    pub extension: Extension,
    /// By changeset, whose hash fixes the content.
    pub trees: Cache<ChangesetId, Arc<Tree>>,
    /// By repository and stamp.
    pub refs: Cache<(PathBuf, String), Arc<Refs>>,
    /// The latest graph of each repository. It knows its own stamp.
    pub graphs: Cache<PathBuf, Arc<Graph>>,
    /// The latest `packed-refs` of each repository that has many.
    pub packed_refs: Cache<PathBuf, Arc<Packed>>,
    pub replays: Arc<Replays>,
}

pub struct Program {
    pub path: PathBuf,
    pub version: String,
}

impl Tools {
    pub fn new(workspace: Arc<dyn Workspace>, network: Network, clone_cache_bytes: u64) -> Self {
        super::git::configure_library();
        Self(Arc::new(Shared {
            workspace,
            network,
            git: OnceCell::new(),
            hg: OnceCell::new(),
            versions: Default::default(),
            helper: Helper::default(),
            extension: Extension::default(),
            trees: Cache::with_megabytes(8),
            refs: Cache::with_megabytes(8),
            graphs: Cache::with_megabytes(32),
            packed_refs: Cache::with_megabytes(16),
            replays: Replays::new(clone_cache_bytes),
        }))
    }

    /// Frees what the clone cache holds of refs that have changed.
    pub async fn tidy(&self) -> Result<()> {
        self.0.replays.tidy().await
    }

    pub fn network(&self) -> &Network {
        &self.0.network
    }

    pub fn open(&self, vcs: Vcs, path: PathBuf) -> Box<dyn Backend> {
        match vcs {
            Vcs::Git => Box::new(Git { tools: self.clone(), path }),
            Vcs::Hg => Box::new(Hg { tools: self.clone(), path }),
        }
    }

    /// Finds the program on `PATH`. One installed later is found without a restart.
    pub async fn require(&self, vcs: Vcs) -> Result<&Path> {
        let (known, package) = if vcs == Vcs::Git { (&self.0.git, "git") } else { (&self.0.hg, "mercurial") };
        let search = move || {
            let is_program = |path: &PathBuf| {
                path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
            };
            let folders = std::env::var_os("PATH").unwrap_or_default();
            let found = std::env::split_paths(&folders)
                .filter(|folder| folder.is_absolute())
                .map(|folder| folder.join(vcs.as_str()))
                .find(is_program);
            found.ok_or_else(|| {
                Error::Setup(format!(
                    "`{}` is not installed on the server; install it with: apt-get install {package}",
                    vcs.as_str()
                ))
            })
        };
        known.get_or_try_init(|| blocking(search)).await.map(PathBuf::as_path)
    }

    /// The program with its version, which is asked only once.
    pub async fn program(&self, vcs: Vcs) -> Result<Program> {
        let version = self.0.versions[vcs as usize].get_or_try_init(|| self.try_out(vcs)).await?.clone();
        Ok(Program { path: self.require(vcs).await?.to_owned(), version })
    }

    /// Why Mercurial's commands are started the slow way, if they are.
    pub async fn helper_failure(&self) -> Option<String> {
        self.0.helper.failure().await
    }

    /// Runs the program, which shows that it works now. Returns its version.
    pub async fn try_out(&self, vcs: Vcs) -> Result<String> {
        let command = match vcs {
            Vcs::Git => Command::git(self, "version"),
            Vcs::Hg => Command::hg(self, "repoyard-check"),
        };
        let text = String::from_utf8_lossy(&command.deadline(VERSION_PATIENCE).output().await?).into_owned();
        let version = text.split([' ', ')', '\n']).find(|word| word.starts_with(|c: char| c.is_ascii_digit()));
        Ok(version.unwrap_or("unknown").to_owned())
    }
}
