//! Ancestry from the graph in memory; file histories, annotations and diffs from `git`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use async_trait::async_trait;
use repoyard_base::{Error, Result};

use super::{Git, Graph, ReadResult, changeset_id, history, oid};
use crate::command::Command;
use crate::*;

/// Git knows this tree without having it.
const EMPTY_TREE: &str = "4b825dc642cb6eb9a060e54bf8d69288fbee4904";

fn place(graph: &Graph, id: &ChangesetId) -> ReadResult<usize> {
    Ok(graph.revision(oid(id)?).ok_or_else(|| Error::not_found("revision", id))?)
}

fn about(command: Command, path: &[u8]) -> Command {
    command.env("GIT_LITERAL_PATHSPECS", "1").operand(OsStr::from_bytes(path))
}

/// Each group of lines is `HASH OLD_LINE LINE COUNT`, followed by lines that start with a keyword.
fn parse_blame(output: &[u8]) -> Vec<ChangesetId> {
    let group = |line: &str| {
        let [hash, _, first, count] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
        Some((first.parse::<usize>().ok()?, count.parse::<usize>().ok()?, ChangesetId::parse(hash)?))
    };
    let mut groups: Vec<_> = String::from_utf8_lossy(output).lines().filter_map(group).collect();
    groups.sort();
    groups.into_iter().flat_map(|(_, count, id)| std::iter::repeat_n(id, count)).collect()
}

#[async_trait]
impl Browsing for Git {
    async fn lineage(&self, id: &ChangesetId) -> Result<Vec<ChangesetId>> {
        let id = id.clone();
        self.read(move |git, repository| {
            let graph = git.graph(repository)?;
            let reached = graph.reachable_from(place(&graph, &id)?);
            let commits = graph.commits.iter().zip(reached).rev();
            Ok(commits.filter(|(_, is_reached)| *is_reached).map(|(commit, _)| changeset_id(commit.id)).collect())
        })
        .await
    }

    async fn describe(&self, ids: &[ChangesetId]) -> Result<Vec<Changeset>> {
        let ids = ids.to_vec();
        self.read(move |git, repository| {
            let graph = git.graph(repository)?;
            ids.iter().map(|id| history::changeset(repository, &graph, place(&graph, id)?, false)).collect()
        })
        .await
    }

    async fn history_of(&self, id: &ChangesetId, node: &Node, skip: usize, count: usize) -> Result<Vec<ChangesetId>> {
        let list = self.neutral_command("rev-list").await?;
        let list = list.option("--skip", skip.to_string()).option("--max-count", count.to_string());
        let output = about(list.revision(id), node.path()).output().await?;
        Ok(String::from_utf8_lossy(&output).lines().filter_map(ChangesetId::parse).collect())
    }

    async fn annotate(&self, id: &ChangesetId, path: &[u8]) -> Result<Vec<ChangesetId>> {
        let blame = self.neutral_command("blame").await?.flag("--incremental").revision(id);
        Ok(parse_blame(&about(blame, path).output().await?))
    }

    async fn changes(&self, query: &DiffQuery) -> Result<ByteStream> {
        let mut diff = self.neutral_command("diff-tree").await?.flags(&["-r", "--patch", "--find-renames"]);
        diff = diff.option("--unified", query.context.to_string());
        if query.ignores_whitespace {
            diff = diff.flag("--ignore-all-space");
        }
        if query.with_binary {
            diff = diff.flag("--binary");
        }
        diff = match &query.from {
            Some(from) => diff.revision(from),
            None => diff.flag(EMPTY_TREE),
        };
        query.path.iter().fold(diff.revision(&query.to), |diff, path| about(diff, path)).stream().await
    }
}
