//! Reading a Git repository.

use std::io::Write;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use git2::{Delta, ObjectType, Oid, Repository};
use repoyard_base::clock::Time;
use repoyard_base::text::{decode_path, decode_stored};
use repoyard_base::{Error, IoContext, Result, blocking};

use super::commit::RawCommit;
use super::{Git, Graph, ReadError, ReadResult, borrowing, changeset_id, layout, oid, refs};
use crate::Stats;
use crate::command::Command;
use crate::*;

/// Larger files are streamed by `git`, since libgit2 would hold them whole.
const LARGEST_FILE_IN_MEMORY: usize = 1 << 20;
const DIFF_FLAGS: &[&str] =
    &["--max-count=1", "--root", "--diff-merges=first-parent", "--binary", "--find-renames", "--no-color"];

impl Git {
    fn stamp_and_refs(&self, repository: &Repository) -> ReadResult<(String, Arc<Refs>)> {
        let key = (self.path.clone(), layout::stamp(&self.path).doing("read the repository")?);
        if let Some(refs) = self.tools.0.refs.get(&key) {
            return Ok((key.1, refs));
        }
        let refs = Arc::new(refs::named(self, repository)?);
        self.tools.0.refs.insert(key.clone(), refs.clone(), 600 + 150 * (refs.branches.len() + refs.tags.len()));
        Ok((key.1, refs))
    }

    pub(super) fn graph(&self, repository: &Repository) -> ReadResult<Arc<Graph>> {
        let (stamp, refs) = self.stamp_and_refs(repository)?;
        let previous = self.tools.0.graphs.get(&self.path);
        if let Some(current) = previous.clone().filter(|graph| graph.stamp == stamp) {
            return Ok(current);
        }
        let tips = refs.branches.values().chain(refs.tags.values()).map(oid).collect::<ReadResult<Vec<_>>>()?;
        let graph = Arc::new(Graph::build(repository, stamp, &tips, previous.as_deref())?);
        self.tools.0.graphs.insert(self.path.clone(), graph.clone(), graph.bytes());
        Ok(graph)
    }

    fn select(&self, repository: &Repository, query: &LogQuery) -> ReadResult<Vec<Changeset>> {
        let graph = self.graph(repository)?;
        let place =
            |id: &ChangesetId| graph.revision(oid(id)?).ok_or_else(|| ReadError(Error::not_found("revision", id)));
        let start = query.start.as_ref().map(place).transpose()?.unwrap_or(0);
        let end = query.end.as_ref().map(place).transpose()?.map_or(graph.commits.len(), |end| end + 1);
        let mut on_branch = None;
        if let Some(branch) = &query.branch {
            let tip = self.stamp_and_refs(repository)?.1.branches.get(branch).cloned();
            on_branch = Some(graph.reachable_from(place(&tip.ok_or_else(|| Error::not_found("branch", branch))?)?));
        }
        let matches = (start..end).filter(|&revision| {
            let date = Time::from_seconds(graph.commits[revision].seconds);
            query.since.is_none_or(|since| since <= date)
                && query.until.is_none_or(|until| date <= until)
                && on_branch.as_ref().is_none_or(|reached| reached[revision])
        });
        let mut revisions: Vec<_> = match query.limit {
            Some(Limit::Newest(count)) => matches.rev().skip(query.skip).take(count).collect(),
            Some(Limit::Oldest(count)) => matches.take(count).collect(),
            None => matches.collect(),
        };
        revisions.sort_unstable();
        revisions.into_iter().map(|revision| changeset(repository, &graph, revision, query.with_files)).collect()
    }
}

pub(super) fn changeset(
    repository: &Repository,
    graph: &Graph,
    revision: usize,
    with_files: bool,
) -> ReadResult<Changeset> {
    let node = &graph.commits[revision];
    let commit = RawCommit::read(&repository.odb()?, node.id)?;
    let parent = node.parents.first();
    let files =
        || changed_files(repository, parent.map(|&parent| graph.commits[parent as usize].id), node.id).map(Box::new);
    Ok(Changeset {
        id: changeset_id(node.id),
        revision: revision as i64,
        author: commit.author(),
        date: Time::from_seconds(node.seconds),
        message: commit.message(),
        parents: node.parents.iter().map(|&parent| changeset_id(graph.commits[parent as usize].id)).collect(),
        branch: None,
        files: with_files.then(files).transpose()?,
    })
}

fn tree_id(repository: &Repository, commit: Oid) -> ReadResult<Oid> {
    RawCommit::read(&repository.odb()?, commit)?.tree()
}

fn changed_files(repository: &Repository, parent: Option<Oid>, commit: Oid) -> ReadResult<ChangedFiles> {
    let tree = |commit| Ok::<_, ReadError>(repository.find_tree(tree_id(repository, commit)?)?);
    let before = parent.map(tree).transpose()?;
    let mut options = git2::DiffOptions::new();
    let diff =
        repository.diff_tree_to_tree(before.as_ref(), Some(&tree(commit)?), Some(options.include_typechange(true)))?;
    let mut files = ChangedFiles::default();
    for delta in diff.deltas() {
        let list = match delta.status() {
            Delta::Added => &mut files.added,
            Delta::Deleted => &mut files.removed,
            _ => &mut files.changed,
        };
        list.push(decode_path(delta.new_file().path_bytes().unwrap_or_default()));
    }
    Ok(files)
}

/// Visits every path of a commit with its blob, which folders and submodules lack.
fn walk(
    repository: &Repository,
    commit: Oid,
    mut visit: impl FnMut(&[u8], Option<Oid>) -> ReadResult<()>,
) -> ReadResult<()> {
    let mut folders = vec![(Vec::new(), tree_id(repository, commit)?)];
    while let Some((folder, tree)) = folders.pop() {
        for entry in &repository.find_tree(tree)? {
            let path = [&folder, entry.name_bytes()].concat();
            visit(&path, (entry.kind() == Some(ObjectType::Blob)).then(|| entry.id()))?;
            if entry.kind() == Some(ObjectType::Tree) {
                folders.push(([&path[..], b"/"].concat(), entry.id()));
            }
        }
    }
    Ok(())
}

pub(super) fn blob_at(repository: &Repository, commit: Oid, path: &[u8]) -> ReadResult<Oid> {
    path.split(|&byte| byte == b'/').try_fold(tree_id(repository, commit)?, |tree, part| {
        let entry = repository.find_tree(tree)?.get_name_bytes(part).map(|entry| entry.id());
        entry.ok_or_else(|| Error::not_found("file", decode_path(path)).into())
    })
}

fn bzip2(tar: ByteStream) -> ByteStream {
    let encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::default());
    let next = |(mut tar, encoder): (ByteStream, Option<bzip2::write::BzEncoder<Vec<u8>>>)| async move {
        let Some(mut encoder) = encoder else { return Ok(None) };
        let chunk = tar.try_next().await?;
        let compress = move || match chunk {
            Some(chunk) => encoder.write_all(&chunk).map(|()| (std::mem::take(encoder.get_mut()), Some(encoder))),
            None => encoder.finish().map(|rest| (rest, None)),
        };
        let (compressed, encoder) = blocking(move || compress().doing("compress the archive")).await?;
        Ok(Some((Bytes::from(compressed), (tar, encoder))))
    };
    stream::try_unfold((tar, Some(encoder)), next).try_filter(|chunk| std::future::ready(!chunk.is_empty())).boxed()
}

#[async_trait]
impl History for Git {
    async fn stamp(&self) -> Result<String> {
        self.files("read the repository", layout::stamp).await
    }

    async fn tip(&self) -> Result<Option<Changeset>> {
        Ok(self.log(LogQuery::latest(1)).await?.pop())
    }

    async fn refs(&self) -> Result<Arc<Refs>> {
        self.read(|git, repository| Ok(git.stamp_and_refs(repository)?.1)).await
    }

    async fn lookup(&self, key: &Lookup) -> Result<Option<ChangesetId>> {
        let graph = self.read(|git, repository| git.graph(repository)).await?;
        let found = match key {
            Lookup::Number(number) => graph.commits.get(*number as usize).map(|commit| commit.id),
            Lookup::Hash(prefix) => graph.with_prefix(prefix),
        };
        Ok(found.map(changeset_id))
    }

    async fn log(&self, query: LogQuery) -> Result<Vec<Changeset>> {
        self.read(move |git, repository| git.select(repository, &query)).await
    }

    async fn tree(&self, id: &ChangesetId) -> Result<Arc<Tree>> {
        if let Some(tree) = self.tools.0.trees.get(id) {
            return Ok(tree);
        }
        let id = id.clone();
        self.read(move |git, repository| {
            let mut tree = Tree::default();
            walk(repository, oid(&id)?, |path, blob| Ok(tree.push(path, blob.is_none(), None)?))?;
            let bytes = tree.finish();
            let tree = Arc::new(tree);
            git.tools.0.trees.insert(id, tree.clone(), bytes);
            Ok(tree)
        })
        .await
    }

    async fn file(&self, id: &ChangesetId, path: &[u8]) -> Result<ByteStream> {
        let commit = oid(id)?;
        let path = path.to_vec();
        let find = move |_: &Self, repository: &Repository| {
            let blob = blob_at(repository, commit, &path)?;
            let is_small = repository.odb()?.read_header(blob)?.0 <= LARGEST_FILE_IN_MEMORY;
            Ok((
                blob,
                is_small
                    .then(|| repository.find_blob(blob).map(|blob| Bytes::copy_from_slice(blob.content())))
                    .transpose()?,
            ))
        };
        match self.read(find).await? {
            (_, Some(content)) => Ok(stream::iter([Ok(content)]).boxed()),
            (blob, None) => {
                self.neutral_command("cat-file").await?.flag("blob").revision(&changeset_id(blob)).stream().await
            }
        }
    }

    async fn diff(&self, id: &ChangesetId, style: DiffStyle) -> Result<ByteStream> {
        let format =
            if style == DiffStyle::Patch { ["--format=email", "--patch-with-stat"] } else { ["--format=", "--patch"] };
        self.neutral_command("log").await?.flags(DIFF_FLAGS).flags(&format).revision(id).stream().await
    }

    async fn archive(&self, id: &ChangesetId, format: ArchiveFormat, top_folder: &str) -> Result<ByteStream> {
        let has_large_files = self.store().is_used().await?;
        let kind = match format {
            _ if has_large_files => "tar",
            ArchiveFormat::Zip => "zip",
            ArchiveFormat::TarGz => "tar.gz",
            ArchiveFormat::TarBz2 => "tar",
        };
        // `export-subst` can ask for refs, which the neutral repository lacks. Without a config no filter has a program.
        let scratch = self.tools.0.workspace.scratch().await?;
        let view = scratch.path("view.git");
        let archive = Command::git(&self.tools, "archive").repository(&view).option("--format", kind);
        self.files("write to staging", move |path| layout::init_view(&view, path)).await?;
        let archive = archive.option("--prefix", format!("{top_folder}/")).revision(id).stream().await?;
        let archive = archive.map(move |chunk| (chunk, &scratch).0).boxed();
        Ok(match format {
            _ if has_large_files => large::fill_archive(archive, Vcs::Git, self.store(), format),
            ArchiveFormat::TarBz2 => bzip2(archive),
            _ => archive,
        })
    }

    async fn stats(&self, files_of: &ChangesetId) -> Result<Stats> {
        let mut stats = Stats { revision: Some(files_of.to_string()), ..Stats::default() };
        let commit = oid(files_of)?;
        // This refuses a tree too large to walk.
        self.tree(files_of).await?;
        self.read(move |git, repository| {
            let objects = repository.odb()?;
            for commit in &git.graph(repository)?.commits {
                stats.count_commit(RawCommit::read(&objects, commit.id)?.author(), Time::from_seconds(commit.seconds));
            }
            walk(repository, commit, |path, blob| {
                if let Some(blob) = blob {
                    stats.count_file(&decode_path(path), objects.read_header(blob)?.0 as u64);
                }
                Ok(())
            })?;
            Ok(stats)
        })
        .await
    }

    async fn description(&self) -> Option<String> {
        let text = decode_stored(&tokio::fs::read(self.path.join("description")).await.ok()?);
        Some(repoyard_base::text::shorten(text.trim(), 1000))
            .filter(|text| !text.is_empty() && !text.starts_with("Unnamed repository"))
    }

    async fn hooks(&self) -> Result<Vec<String>> {
        self.read(|git, repository| {
            let folder = repository.config()?.get_path("core.hooksPath").unwrap_or_else(|_| "hooks".into());
            Ok(super::hooks::custom_in(&git.path.join(folder)).doing("read the hooks")?)
        })
        .await
    }

    async fn default_branch(&self) -> Result<Option<String>> {
        Ok(self.files("read the repository", refs::head).await?.as_deref().and_then(refs::shown_branch))
    }

    async fn check(&self) -> Result<()> {
        self.read(|git, repository| {
            borrowing::all_lenders(&git.path.join("objects")).map_err(|error| Error::Vcs(error.to_string()))?;
            let mut is_partial = false;
            repository.config()?.entries(Some(r"^remote\..*\.promisor$"))?.for_each(|_| is_partial = true)?;
            match is_partial {
                true => Err(Error::Vcs(
                    "it is a partial clone, which lacks objects; clone it anew without --filter".to_owned(),
                )
                .into()),
                false => Ok(()),
            }
        })
        .await?;
        self.tip().await.map(drop)
    }
}
