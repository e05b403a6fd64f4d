//! Git LFS: finding its pointers. The `git-lfs` program is not used, since it connects wherever an upstream tells it to.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use git2::Repository;
use repoyard_base::{Result, Vcs, blocking, files};

use super::fetch::FOLDER;
use super::history::blob_at;
use super::{Git, ReadResult};
use crate::command::LONG_DEADLINE;
use crate::large::POINTER_BYTES;
use crate::remote::lfs;
use crate::*;

/// So many small files are read by one `git`, and are in memory at once.
const READ_AT_ONCE: usize = 20_000;
const FEW: usize = 500;
const ALWAYS_READ: usize = 5000;
/// The sizes of pointers without the lines of LFS's experimental extensions.
const PLAIN_POINTER_BYTES: Range<usize> = POINTER_BYTES.start..150;

impl Git {
    pub(super) fn store(&self) -> LargeStore {
        LargeStore::new(Vcs::Git, self.path.clone())
    }

    /// The commit may lie partly here and partly in the quarantine.
    async fn declares_lfs(&self, quarantine: &Self, commit: Option<ChangesetId>) -> bool {
        let Some(commit) = commit else { return false };
        let fetched = quarantine.path.join("objects");
        let look = move |_: &Self, repository: &Repository| {
            repository.odb()?.add_disk_alternate(&fetched.to_string_lossy())?;
            let attributes = repository.find_blob(blob_at(repository, super::oid(&commit)?, b".gitattributes")?)?;
            Ok(String::from_utf8_lossy(attributes.content()).contains("filter=lfs"))
        };
        self.read(look).await.unwrap_or(false)
    }

    async fn pointers_among(&self, blobs: Vec<String>) -> Result<Vec<Pointer>> {
        let mut pointers = Vec::new();
        for some in blobs.chunks(READ_AT_ONCE) {
            let read = self.command("cat-file").flag("--buffer").option("--batch", "%(objectsize)");
            let output = read.input(Input::Bytes((some.join("\n") + "\n").into())).output().await?;
            pointers.extend(blocking(move || Ok(pointers_in(&output))).await?);
        }
        Ok(pointers)
    }
}

/// `None` if there are so many objects that starting `git` for them pays.
fn pointers_if_few(repository: &Repository) -> ReadResult<Option<Vec<Pointer>>> {
    let objects = repository.odb()?;
    let mut ids = Vec::new();
    let listed = objects.foreach(|id| {
        ids.push(*id);
        ids.len() <= FEW
    });
    if ids.len() > FEW {
        return Ok(None);
    }
    listed?;
    let mut pointers = Vec::new();
    for id in ids {
        if POINTER_BYTES.contains(&objects.read_header(id)?.0) {
            pointers.extend(Pointer::parse(Vcs::Git, objects.read(id)?.data()));
        }
    }
    Ok(Some(pointers))
}

/// The hashes in lines of a size and a hash.
async fn with_size(listing: &Arc<Vec<u8>>, sizes: Range<usize>) -> Result<Vec<String>> {
    let listing = listing.clone();
    blocking(move || {
        let text = String::from_utf8_lossy(&listing);
        let objects = text.lines().filter_map(|line| line.split_once(' '));
        let fitting = objects.filter(|(size, _)| size.parse().is_ok_and(|size| sizes.contains(&size)));
        Ok(fitting.map(|(_, id)| id.to_owned()).collect())
    })
    .await
}

/// Each file comes after a line with its size, and has a line feed added. For a missing one there is only another line.
fn pointers_in(mut output: &[u8]) -> Vec<Pointer> {
    let mut pointers = Vec::new();
    while let Some(end) = output.iter().position(|&byte| byte == b'\n') {
        let size = String::from_utf8_lossy(&output[..end]).parse::<usize>();
        output = &output[end + 1..];
        if let Some((content, rest)) = size.ok().and_then(|size| output.split_at_checked(size)) {
            pointers.extend(Pointer::parse(Vcs::Git, content));
            output = rest;
        }
    }
    pointers
}

#[async_trait]
impl LargeFiles for Git {
    async fn large_store(&self) -> Result<LargeStore> {
        Ok(self.store())
    }

    async fn pointer_at(&self, id: &ChangesetId, file: &Node) -> Result<Option<Pointer>> {
        let commit = super::oid(id)?;
        let path = file.path().to_vec();
        self.read(move |_, repository| {
            let blob = blob_at(repository, commit, &path)?;
            if !POINTER_BYTES.contains(&repository.odb()?.read_header(blob)?.0) {
                return Ok(None);
            }
            Ok(Pointer::parse(Vcs::Git, repository.find_blob(blob)?.content()))
        })
        .await
    }

    async fn pointers(&self) -> Result<Vec<Pointer>> {
        let list = self.command("rev-list").flags(&["--objects", "--no-object-names", "--missing=allow-any"]);
        let list = list.option("--filter", format!("blob:limit={}", POINTER_BYTES.end));
        let list = list.flags(&["--filter=object:type=blob", "--filter-provided-objects", "--branches", "--tags"]);
        let output = list.deadline(LONG_DEADLINE).output().await?;
        self.pointers_among(String::from_utf8_lossy(&output).lines().map(str::to_owned).collect()).await
    }

    async fn new_pointers(&self, incoming: &Incoming) -> Result<Vec<Pointer>> {
        let Some(scratch) = &incoming.scratch else { return Ok(Vec::new()) };
        let quarantine = Self { tools: self.tools.clone(), path: scratch.path(FOLDER) };
        // What was fetched is whole by itself, and listing it is far quicker than walking its history.
        let stand_alone = |path: &Path| files::remove(&path.join("objects/info/alternates"));
        quarantine.files("write to staging", stand_alone).await?;
        if let Some(pointers) = quarantine.read(|_, repository| pointers_if_few(repository)).await? {
            return Ok(pointers);
        }
        let default_tip = incoming.default_branch.as_ref().and_then(|name| incoming.refs.get(name));
        let default_tip = default_tip.and_then(|id| ChangesetId::parse(id));
        let is_declared = self.declares_lfs(&quarantine, default_tip).await;
        let list = quarantine.command("cat-file").flags(&["--batch-all-objects", "--unordered", "--buffer"]);
        let list = list.option("--batch-check", "%(objectsize) %(objectname)");
        let listing = Arc::new(list.deadline(LONG_DEADLINE).output().await?);
        let small = with_size(&listing, POINTER_BYTES).await?;
        // Reading every small file would make a first mirror take half as long again, so a big fetch needs a sign of LFS.
        if small.len() > ALWAYS_READ && !is_declared {
            let plain = quarantine.pointers_among(with_size(&listing, PLAIN_POINTER_BYTES).await?).await?;
            if plain.is_empty() {
                return Ok(plain);
            }
        }
        quarantine.pointers_among(small).await
    }

    async fn fetch_large(&self, transfer: Transfer<'_>, wanted: &[Pointer], intake: &Intake) -> Result<Vec<Missing>> {
        match transfer.source {
            Source::Remote(checked) => lfs::Server::new(&self.tools, transfer, checked).download(wanted, intake).await,
            Source::Local(parent) => {
                let lacking = LargeStore::new(Vcs::Git, parent.clone()).lend(wanted, intake).await?;
                Ok(lacking.iter().map(Missing::at_source).collect())
            }
        }
    }

    async fn send_large(&self, transfer: Transfer<'_>, held: &[Pointer]) -> Result<()> {
        let Some(checked) = transfer.source.remote() else { return Ok(()) };
        lfs::Server::new(&self.tools, transfer, checked).upload(held, &self.store()).await
    }
}
