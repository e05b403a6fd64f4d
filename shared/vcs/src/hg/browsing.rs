//! Ancestry from the changelog, where that can be read directly; all else from `hg`.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use async_trait::async_trait;
use repoyard_base::{Error, Result};

use super::history::{CHANGESET, parse_changeset, parse_id};
use super::{Hg, fields, quoted};
use crate::*;

const NULL: &str = "0000000000000000000000000000000000000000";
/// Keeps a command line well below the system's limit.
const IDS_PER_COMMAND: usize = 500;

fn node(id: &ChangesetId) -> Vec<u8> {
    hex::decode(id.as_str()).unwrap_or_default()
}

fn pattern(path: &[u8]) -> Vec<u8> {
    [b"path:", path].concat()
}

fn ids(lines: Vec<Vec<Vec<u8>>>) -> Vec<ChangesetId> {
    lines.iter().flatten().filter_map(|id| parse_id(id)).collect()
}

#[async_trait]
impl Browsing for Hg {
    async fn lineage(&self, id: &ChangesetId) -> Result<Vec<ChangesetId>> {
        let node = node(id);
        match self.directly(move |_, changelog| changelog.lineage(&node)).await? {
            Some(lineage) => Ok(lineage),
            None => self.query(&format!("reverse(::id('{id}'))"), "{node}\n").await.map(ids),
        }
    }

    async fn describe(&self, ids: &[ChangesetId]) -> Result<Vec<Changeset>> {
        let nodes: Vec<_> = ids.iter().map(node).collect();
        let read = self.directly(move |_, changelog| {
            changelog.find_all(&nodes)?.into_iter().map(|revision| Some(changelog.changeset(revision)?.0)).collect()
        });
        if let Some(changesets) = read.await? {
            return Ok(changesets);
        }
        let mut found = HashMap::new();
        for some in ids.chunks(IDS_PER_COMMAND) {
            let revset = some.iter().map(ChangesetId::as_str).collect::<Vec<_>>().join("+");
            let lines = self.query(&revset, &format!("{CHANGESET}\n")).await?;
            found.extend(lines.iter().filter_map(|line| parse_changeset(line, false)).map(|one| (one.id.clone(), one)));
        }
        ids.iter().map(|id| found.get(id).cloned().ok_or_else(|| Error::not_found("revision", id))).collect()
    }

    async fn history_of(&self, id: &ChangesetId, node: &Node, skip: usize, count: usize) -> Result<Vec<ChangesetId>> {
        let pattern = quoted(&pattern(&node.tracked_path()));
        let all = match node.is_folder {
            true => format!("reverse(::id('{id}')) and file({pattern})"),
            false => format!("reverse(follow({pattern}, startrev=id('{id}')))"),
        };
        self.query(&format!("limit({all}, {count}, {skip})"), "{node}\n").await.map(ids)
    }

    async fn annotate(&self, id: &ChangesetId, path: &[u8]) -> Result<Vec<ChangesetId>> {
        let annotate = self.command("annotate").flag("--text").option("--rev", id.as_str());
        let annotate =
            annotate.option("--template", "{lines % '{node}\\n'}").operand(OsStr::from_bytes(&pattern(path)));
        Ok(ids(fields(&annotate.output().await?)))
    }

    async fn changes(&self, query: &DiffQuery) -> Result<ByteStream> {
        let mut diff =
            self.command("repoyard-diff").option("--base", query.from.as_ref().map_or(NULL, ChangesetId::as_str));
        diff = diff.option("--unified", query.context.to_string());
        if query.ignores_whitespace {
            diff = diff.flag("--ignore-all-space");
        }
        if !query.with_binary {
            diff = diff.flag("--no-binary");
        }
        if let Some(path) = &query.path {
            diff = diff.option("--only", OsStr::from_bytes(&pattern(path)));
        }
        diff.revision(&query.to).stream().await
    }
}
