//! Our extension of Mercurial, which can only be loaded from files.
//!
//! It serves the HTTP protocol, pulls in two halves, hides secret changesets and applies the harmless part of an hgrc.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::{fs, io};

use repoyard_base::scratch::Workspace;
use repoyard_base::{IoContext, Result, blocking};
use tempfile::TempDir;
use tokio::sync::OnceCell;

use crate::{Stamp, fixture};

const FILES: [(&str, &str); 8] = [
    ("__init__.py", include_str!("extension/__init__.py")),
    ("forking.py", include_str!("extension/forking.py")),
    ("guards.py", include_str!("extension/guards.py")),
    ("hgrc.py", include_str!("extension/hgrc.py")),
    ("large.py", include_str!("extension/large.py")),
    ("pushing.py", include_str!("extension/pushing.py")),
    ("standins.py", include_str!("extension/standins.py")),
    ("transfer.py", include_str!("extension/transfer.py")),
];

/// Named after its content, so that releases which share a root each have their own.
static FOLDER: LazyLock<String> = LazyLock::new(|| {
    let mut stamp = Stamp::default();
    FILES.iter().for_each(|(_, text)| stamp.add(text.as_bytes()));
    format!("hg-extension-{}", stamp.finish())
});

#[derive(Default)]
pub(crate) struct Extension {
    /// For when the root may not be written to, as during an import.
    elsewhere: OnceCell<TempDir>,
}

impl Extension {
    /// Its folder, which is written if it is not there yet.
    pub async fn folder(&self, workspace: &dyn Workspace) -> Result<PathBuf> {
        if let Ok(folder) = fixture::provide(workspace, &FOLDER, write).await {
            return Ok(folder);
        }
        let make = || TempDir::new().and_then(|folder| write(&folder.path().join(&*FOLDER)).map(|()| folder));
        let elsewhere =
            self.elsewhere.get_or_try_init(|| blocking(move || make().doing("write to the temporary folder")));
        Ok(elsewhere.await?.path().join(&*FOLDER))
    }
}

fn write(folder: &Path) -> io::Result<()> {
    fs::create_dir(folder)?;
    FILES.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))
}
