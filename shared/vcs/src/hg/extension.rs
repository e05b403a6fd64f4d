//! Our extension of Mercurial, which can only be loaded from files.
//!
//! It serves the HTTP protocol, pulls in two halves, hides secret changesets and applies the harmless part of an hgrc.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use repoyard_base::Result;
use repoyard_base::scratch::Workspace;

use crate::{Stamp, fixture};

const FILES: [(&str, &str); 5] = [
    ("__init__.py", include_str!("extension/__init__.py")),
    ("forking.py", include_str!("extension/forking.py")),
    ("guards.py", include_str!("extension/guards.py")),
    ("hgrc.py", include_str!("extension/hgrc.py")),
    ("transfer.py", include_str!("extension/transfer.py")),
];

/// Named after its content, so that releases which share a root each have their own.
static FOLDER: LazyLock<String> = LazyLock::new(|| {
    let mut stamp = Stamp::default();
    FILES.iter().for_each(|(_, text)| stamp.add(text.as_bytes()));
    format!("hg-extension-{}", stamp.finish())
});

/// Its folder, which is written if it is not there yet.
pub(crate) async fn folder(workspace: &dyn Workspace) -> Result<PathBuf> {
    let write = |folder: &Path| {
        fs::create_dir(folder)?;
        FILES.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))
    };
    fixture::provide(workspace, &FOLDER, write).await
}
