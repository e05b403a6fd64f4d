//! Folders of our own beside the repositories, which are made on first use and never change.

use std::io;
use std::path::{Path, PathBuf};

use repoyard_base::scratch::Workspace;
use repoyard_base::{IoContext, Result, blocking, files};

/// `make` creates the folder at the path that it is given. Processes may race.
pub(crate) async fn provide(
    workspace: &dyn Workspace,
    name: &str,
    make: fn(&Path) -> io::Result<()>,
) -> Result<PathBuf> {
    let folder = workspace.own(name);
    if tokio::fs::try_exists(&folder).await.unwrap_or(false) {
        return Ok(folder);
    }
    let scratch = workspace.scratch().await?;
    let draft = scratch.path(name);
    let install = move || {
        make(&draft)?;
        files::sync_tree(&draft)?;
        match files::rename_to_free_name(&draft, &folder) {
            Err(error) if !folder.exists() => Err(error),
            _ => Ok(folder),
        }
    };
    blocking(move || install().doing("write to the repository root")).await
}
