//! How two changesets stand to each other.

use std::collections::HashSet;

use repoyard_base::{Error, Result};

use crate::{Backend, ChangesetId};

pub struct Comparison {
    /// What only the second has in its history, newest first.
    pub ahead: Vec<ChangesetId>,
    /// How many changesets only the first has.
    pub behind: usize,
    /// The newest that both have.
    pub ancestor: Option<ChangesetId>,
}

impl Comparison {
    /// Takes two lineages, which may come from different repositories.
    pub fn of(first: &[ChangesetId], second: Vec<ChangesetId>) -> Self {
        let known: HashSet<_> = first.iter().collect();
        let (common, ahead): (Vec<_>, _) = second.into_iter().partition(|id| known.contains(id));
        Self { ahead, behind: first.len() - common.len(), ancestor: common.into_iter().next() }
    }
}

/// `A...B`: the changesets from one to another, with both ends.
pub struct Range {
    /// The first parent of the older end.
    pub before: Option<ChangesetId>,
    pub end: ChangesetId,
    /// Newest first.
    pub changesets: Vec<ChangesetId>,
}

impl Range {
    /// The ends may come in either order.
    pub async fn between(backend: &dyn Backend, one: &ChangesetId, other: &ChangesetId) -> Result<Self> {
        for (start, end) in [(one, other), (other, one)] {
            let lineage = backend.lineage(end).await?;
            if !lineage.contains(start) {
                continue;
            }
            let start = backend.describe(std::slice::from_ref(start)).await?.pop();
            let before = start.and_then(|start| start.parents.into_iter().next());
            let earlier = match &before {
                Some(before) => backend.lineage(before).await?,
                None => Vec::new(),
            };
            return Ok(Self { before, end: end.clone(), changesets: Comparison::of(&earlier, lineage).ahead });
        }
        Err(Error::invalid("range", "neither end descends from the other; compare the two instead"))
    }
}
