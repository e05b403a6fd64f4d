//! The repositories in the root. They are only read, except that large files are linked in.

use std::path::PathBuf;

use futures::{StreamExt, stream};
use repoyard_base::{Error, Result, Vcs};
use repoyard_store::storage::scan::Found;
use repoyard_vcs::LargeStore;

use super::repositories::OldRepo;
use super::{Import, losses};
use crate::Yard;
use crate::repos::contents::Snapshot;
use crate::repos::large_files;

const READERS: usize = 4;

/// What the root holds of one repository.
#[derive(Default)]
struct Reading {
    is_there: bool,
    snapshot: Option<Snapshot>,
    notes: Vec<String>,
}

async fn read(yard: &Yard, repo: &OldRepo) -> Reading {
    let name = &repo.name;
    let unserved = |cause: &str| {
        vec![format!("repository `{name}` is registered, but cannot be served until it is mended: {cause}")]
    };
    let absent = |cause: &str| Reading { notes: unserved(cause), ..Reading::default() };
    match yard.storage.inspect(name).await {
        Ok(Found::Repository(vcs)) if vcs == repo.vcs => {}
        Ok(Found::GitWorkingCopy) => return absent("it is a Git working copy, and must be made bare"),
        Ok(_) => return absent("it is not in the repository root"),
        Err(error) => return absent(&error.to_string()),
    }
    let backend = yard.tools.open(repo.vcs, yard.storage.path(name));
    let snapshot = Snapshot::of_stranger(&*backend).await;
    let mut notes = snapshot.as_ref().err().map(|error| unserved(&error.to_string())).unwrap_or_default();
    let place = format!("in the {} of `{name}`", if repo.vcs == Vcs::Git { "hooks folder" } else { "hgrc" });
    match backend.hooks().await {
        Ok(hooks) => notes.extend(hooks.iter().map(|hook| losses::hook_note(hook, &place))),
        Err(error) if snapshot.is_ok() => {
            notes.push(format!("any hooks {place} no longer run, and cannot be listed: {error}"))
        }
        Err(_) => {}
    }
    Reading { is_there: true, snapshot: snapshot.ok(), notes }
}

impl Import {
    pub(super) async fn read_repositories(
        &mut self,
        repos: Vec<OldRepo>,
        mut on_progress: impl FnMut(usize, usize),
    ) -> Result<Vec<(OldRepo, Option<Snapshot>)>> {
        let yard = &self.target.yard.clone();
        let total = repos.len();
        let mut readings = stream::iter(repos).map(|repo| async { (read(yard, &repo).await, repo) }).buffered(READERS);
        let mut read = Vec::new();
        let mut has_found_any = false;
        while let Some((reading, repo)) = readings.next().await {
            has_found_any |= reading.is_there;
            self.report.notes.extend(reading.notes);
            read.push((repo, reading.snapshot));
            on_progress(read.len(), total);
        }
        if total > 0 && !has_found_any {
            let theirs = self.source.root().await?.unwrap_or_default();
            return Err(Error::Setup(format!(
                "none of the repositories is under `repo_root` ({}); {} kept them in {}. Give --repo-root",
                yard.storage.root().display(),
                self.source.version.product.name(),
                theirs.display()
            )));
        }
        Ok(read)
    }

    /// Kallithea's forks have their large files only in a cache that all repositories share.
    pub(super) async fn link_large_files(
        &mut self,
        repos: &[(OldRepo, Option<Snapshot>)],
        dry_run: bool,
    ) -> Result<()> {
        let yard = self.target.yard.clone();
        let rows = self.source.ui("largefiles").await?;
        let named = rows.into_iter().find(|(key, _)| key == "usercache").map(|(_, folder)| PathBuf::from(folder));
        let mut cache = LargeStore::of_kallithea(yard.storage.root());
        if let Some(folder) = named
            && !cache.is_used().await?
        {
            cache = LargeStore::in_folder(folder);
        }
        for (repo, _) in repos.iter().filter(|(repo, snapshot)| repo.vcs == Vcs::Hg && snapshot.is_some()) {
            let backend = yard.tools.open(repo.vcs, yard.storage.path(&repo.name));
            let note = match large_files::link_from_cache(&*backend, &cache, dry_run).await {
                Ok(0) => continue,
                Ok(lost) => format!("lacks {lost} of its large files, which Kallithea's cache does not have either"),
                Err(error) => format!("did not get its large files from Kallithea's cache: {error}"),
            };
            self.report.notes.push(format!("repository `{}` {note}", repo.name));
        }
        Ok(())
    }
}
