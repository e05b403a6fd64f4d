//! Finds the repositories under the root.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use repoyard_base::{IoContext, Result, Vcs, blocking, files, names};
use serde::{Deserialize, Serialize};

use super::Storage;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    Nothing,
    Repository(Vcs),
    GitWorkingCopy,
    Folder,
    /// A file, or a link that leads nowhere.
    Other,
}

/// Something that a scan passed over.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Skipped {
    pub path: String,
    pub reason: String,
}

#[derive(Default)]
pub struct Scan {
    pub repositories: Vec<(String, Vcs)>,
    pub skipped: Vec<Skipped>,
    seen: HashSet<(u64, u64)>,
    links: Vec<String>,
}

pub(super) fn inspect(path: &Path) -> io::Result<Found> {
    let has = |entry: &str| Ok::<_, io::Error>(files::absent_as_none(path.join(entry).metadata())?.is_some());
    Ok(match files::absent_as_none(path.symlink_metadata())? {
        None => Found::Nothing,
        Some(found) if !found.is_dir() && !path.is_dir() => Found::Other,
        Some(_) if has(".hg")? => Found::Repository(Vcs::Hg),
        Some(_) if has("HEAD")? && has("objects")? && has("refs")? => Found::Repository(Vcs::Git),
        Some(_) if has(".git")? => Found::GitWorkingCopy,
        Some(_) => Found::Folder,
    })
}

impl Storage {
    pub async fn scan(&self) -> Result<Scan> {
        let this = self.clone();
        blocking(move || {
            this.check_blocking()?;
            let mut scan = Scan::default();
            scan.first_visit(&this.root).and_then(|_| scan.list(&this, None)).doing("read the repository root")?;
            // Links come last, so that a repository is found under its real name if it has one here.
            let root = this.root.canonicalize().doing("read the repository root")?;
            while let Some(link) = scan.links.pop() {
                match this.path(&link).canonicalize() {
                    Ok(target) if target.starts_with(&root) || root.starts_with(&target) => {
                        scan.skip(link, "it is a symbolic link back into the repository root");
                    }
                    Ok(_) => scan.visit(&this, link),
                    Err(error) => scan.skip(link, format!("it is a symbolic link that cannot be followed: {error}")),
                }
            }
            scan.repositories.sort_by(|a, b| a.0.cmp(&b.0));
            Ok(scan)
        })
        .await
    }
}

impl Scan {
    fn skip(&mut self, path: String, reason: impl Into<String>) {
        self.skipped.push(Skipped { path, reason: reason.into() });
    }

    fn first_visit(&mut self, path: &Path) -> io::Result<bool> {
        path.metadata().map(|found| self.seen.insert((found.dev(), found.ino())))
    }

    fn list(&mut self, storage: &Storage, folder: Option<&str>) -> io::Result<()> {
        for entry in fs::read_dir(storage.path(folder.unwrap_or_default()))? {
            let entry = entry?;
            let kind = entry.file_type()?;
            let leaf = entry.file_name();
            let name = names::join(folder, &leaf.to_string_lossy());
            match leaf.to_str() {
                _ if !kind.is_dir() && !kind.is_symlink() => {}
                Some(leaf) if leaf.starts_with('.') => {}
                Some(leaf) if leaf.starts_with("rm__") => self.skip(name, "it is a repository that Kallithea deleted"),
                Some(_) if kind.is_symlink() => self.links.push(name),
                Some(_) => self.visit(storage, name),
                None => self.skip(name, "its name is not valid UTF-8"),
            }
        }
        Ok(())
    }

    fn visit(&mut self, storage: &Storage, name: String) {
        let path = storage.path(&name);
        let visited = self.first_visit(&path).and_then(|is_first| {
            match inspect(&path)? {
                _ if !is_first => self.skip(name.clone(), "a symbolic link leads to it a second time"),
                Found::Repository(vcs) => self.repositories.push((name.clone(), vcs)),
                Found::GitWorkingCopy => self.skip(name.clone(), "it is a Git working copy, not a bare repository"),
                Found::Folder if name.split('/').count() >= names::MAX_DEPTH => {
                    self.skip(name.clone(), "it is nested too deeply")
                }
                Found::Folder => self.list(storage, Some(&name))?,
                Found::Nothing | Found::Other => {}
            }
            Ok(())
        });
        if let Err(error) = visited {
            self.skip(name, format!("it cannot be read: {error}"));
        }
    }
}
