//! The repository root: repositories by name, and `.repoyard/` with the marker, staging and the trash.

mod age;
mod journal;
mod locks;
pub mod scan;
mod staging;

use nix::unistd::{AccessFlags, access};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use repoyard_base::ids::RepoId;
use repoyard_base::scratch::{Scratch, Workspace};
use repoyard_base::{Error, IoContext, Result, blocking, files};

pub(crate) use self::journal::Journal;
pub use self::journal::Move;
pub use self::locks::{Lock, Sharing};
pub use self::staging::Staging;

const HOME: &str = ".repoyard";
const PROBE_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Storage {
    root: Arc<Path>,
    /// The id of the database that this root must belong to.
    uid: Arc<str>,
    /// Held by a check of its health, so that a mount that hangs costs one thread rather than all.
    probe: Arc<tokio::sync::Mutex<()>>,
}

impl Storage {
    pub fn new(root: PathBuf, uid: String) -> Self {
        Self { root: root.into(), uid: uid.into(), probe: Arc::default() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Where the repository or group with this (validated) name lies.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub(crate) fn own(&self, name: &str) -> PathBuf {
        self.root.join(HOME).join(name)
    }

    /// The place in the trash of a deleted repository, relative to the root.
    pub fn trash_name(repo: RepoId) -> String {
        format!("{HOME}/trash/{repo}")
    }

    /// Ties the root to the database.
    pub async fn mark(&self) -> Result<()> {
        self.require_unclaimed().await?;
        let this = self.clone();
        blocking(move || {
            let mark = || {
                for folder in ["staging", "trash"] {
                    files::create_dirs(&this.own(folder))?;
                }
                files::replace(&this.own("marker"), format!("{}\n", this.uid).as_bytes())
            };
            mark().doing(&format!("set up `repo_root` at {}", this.root.display()))
        })
        .await
    }

    pub async fn require_unclaimed(&self) -> Result<()> {
        let marker = self.own("marker");
        match tokio::fs::read_to_string(&marker).await {
            Ok(owner) if owner.trim() != &*self.uid => Err(Error::Setup(format!(
                "`repo_root` belongs to another Repoyard database. Point `database_url` at that one, or, if it is \
                 lost, move {} away and run rescan_repos",
                self.root.join(HOME).display()
            ))),
            _ => Ok(()),
        }
    }

    /// Fails unless the root is mounted and is this database's.
    pub async fn check(&self) -> Result<()> {
        let this = self.clone();
        blocking(move || this.check_blocking()).await
    }

    /// As [`Self::check`], and also fails if the root is read-only or does not answer.
    pub async fn check_writable(&self) -> Result<()> {
        let probe = async {
            let turn = self.probe.clone().lock_owned().await;
            self.off_thread(move |storage| {
                let _turn = turn;
                storage.check_blocking()?;
                let writable = [storage.root.to_path_buf(), storage.own("")]
                    .iter()
                    .try_for_each(|folder| access(folder, AccessFlags::W_OK));
                writable.map_err(|error| Error::RootUnavailable(format!("it cannot be written to: {}", error.desc())))
            })
            .await
        };
        let answer = tokio::time::timeout(PROBE_PATIENCE, probe).await;
        answer.unwrap_or_else(|_| Err(Error::RootUnavailable("it does not answer".to_owned())))
    }

    fn check_blocking(&self) -> Result<()> {
        let cause = match fs::read_to_string(self.own("marker")) {
            Ok(owner) if owner.trim() == &*self.uid => return Ok(()),
            Ok(_) => "its marker belongs to another database".to_owned(),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                format!("{HOME}/marker is missing; is the disk mounted?")
            }
            Err(error) => format!("its marker cannot be read: {error}"),
        };
        Err(Error::RootUnavailable(cause))
    }

    /// Runs blocking work on the root off the async threads.
    pub(crate) async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        blocking(move || work(&this)).await
    }

    /// What lies at `name`. An error, never [`scan::Found::Nothing`], if that cannot be told.
    pub async fn inspect(&self, name: &str) -> Result<scan::Found> {
        let path = self.path(name);
        let doing = format!("look at `{name}` in the repository root");
        blocking(move || scan::inspect(&path).doing(&doing)).await
    }

    /// Whether nothing but an empty folder, at most, lies at `name`.
    pub async fn is_vacant(&self, name: &str) -> Result<bool> {
        let path = self.path(name);
        let doing = format!("look at `{name}` in the repository root");
        let look = move || match files::absent_as_none(path.symlink_metadata())? {
            Some(found) => Ok::<_, std::io::Error>(found.is_dir() && fs::read_dir(path)?.next().is_none()),
            None => Ok(true),
        };
        blocking(move || look().doing(&doing)).await
    }

    /// Removes the root's location from a message that a caller will see.
    pub fn hide_root(&self, message: &str) -> String {
        message.replace(&format!("{}/", self.root.display()), "")
    }
}

#[async_trait]
impl Workspace for Storage {
    async fn scratch(&self) -> Result<Box<dyn Scratch>> {
        Ok(Box::new(self.stage().await?))
    }

    fn own(&self, name: &str) -> PathBuf {
        Storage::own(self, name)
    }

    fn hide_root(&self, message: &str) -> String {
        Storage::hide_root(self, message)
    }
}
