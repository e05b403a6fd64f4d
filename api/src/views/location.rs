//! What the `REV/PATH` at the end of an address names.

use std::sync::Arc;

use repoyard_base::text::decode_path;
use repoyard_base::{Error, Result, Vcs, blocking, names};
use repoyard_domain::repos::Repo;
use repoyard_vcs::{Backend, ChangesetId, Content, Node, Revision, STANDINS, Tree};

pub struct Location {
    /// As the address has it, which may be not at all.
    pub revision: String,
    pub id: ChangesetId,
    pub tree: Arc<Tree>,
    /// `None` is the top folder.
    pub node: Option<Node>,
}

impl Location {
    /// Finds a split of `parts` that `is_wanted` takes. A branch's name may have slashes, and the revision may be left out.
    pub async fn find(
        repo: &Repo,
        backend: &dyn Backend,
        parts: &[Vec<u8>],
        is_wanted: fn(&Self) -> bool,
    ) -> Result<Self> {
        for split in (1..=parts.len().min(names::MAX_DEPTH)).chain([0]) {
            let revision = decode_path(&parts[..split].join(&b'/'));
            let Some(id) = Revision::parse(repo.revision_or_landing(&revision)).find(backend).await? else { continue };
            let path = parts[split..].join(&b'/');
            let tree = as_checked_out(repo.vcs, backend.tree(&id).await?).await?;
            let node = tree.find(&path).cloned();
            let exists = node.is_some() || path.is_empty();
            let location = Self { revision, id, tree, node };
            if exists && is_wanted(&location) {
                return Ok(location);
            }
        }
        Err(Error::not_found("revision or file", decode_path(&parts.join(&b'/'))))
    }

    pub fn is_file(&self) -> bool {
        self.node.as_ref().is_some_and(|node| !node.is_folder)
    }

    /// As a checkout has it.
    pub fn path(&self) -> &[u8] {
        self.node.as_ref().map_or(&[], Node::path)
    }

    /// As history has it.
    pub fn tracked_path(&self) -> Vec<u8> {
        self.node.as_ref().map(Node::tracked_path).unwrap_or_default()
    }

    pub async fn content(&self, backend: &dyn Backend) -> Result<Content> {
        let file = self.node.as_ref().ok_or_else(|| Error::not_found("file", ""))?;
        Content::find(backend, &self.id, file).await
    }

    /// The path as it is shown.
    pub fn name(&self) -> &str {
        self.node.as_ref().map_or("", |node| &node.name)
    }
}

async fn as_checked_out(vcs: Vcs, tree: Arc<Tree>) -> Result<Arc<Tree>> {
    if vcs == Vcs::Git || tree.under(STANDINS).is_none() {
        return Ok(tree);
    }
    blocking(move || Ok(tree.with_large_files().map_or(tree, Arc::new))).await
}
