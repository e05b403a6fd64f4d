//! A repository's commits in memory, in the order that gives them their revision numbers.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};

use git2::{Oid, Repository};

use super::ReadResult;
use super::commit::{RawCommit, parse_oid};

pub(crate) struct Graph {
    pub(super) stamp: String,
    /// Oldest first: by commit date, but no commit before a parent.
    pub(super) commits: Vec<Commit>,
    /// Revision numbers, sorted by hash.
    by_hash: Vec<u32>,
    shallow: HashSet<Oid>,
}

pub(super) struct Commit {
    pub id: Oid,
    pub seconds: i64,
    pub parents: Box<[u32]>,
}

impl Graph {
    /// Reads only the commits that `previous` does not have.
    pub(super) fn build(
        repository: &Repository,
        stamp: String,
        tips: &[Oid],
        previous: Option<&Self>,
    ) -> ReadResult<Self> {
        let objects = repository.odb()?;
        // The history of a shallow repository ends at these commits.
        let shallow = std::fs::read_to_string(repository.path().join("shallow")).unwrap_or_default();
        let shallow: HashSet<_> = shallow.lines().filter_map(|line| parse_oid(line.as_bytes())).collect();
        let previous = previous.filter(|previous| previous.shallow == shallow);
        // A parent that is missing, as after a graft, ends the history too.
        let parents_of = |id: Oid, commit: &RawCommit| -> Vec<Oid> {
            let is_known = |parent: &Oid| previous.is_some_and(|graph| graph.revision(*parent).is_some());
            commit
                .parents()
                .filter(|parent| !shallow.contains(&id) && (is_known(parent) || objects.exists(*parent)))
                .collect()
        };
        let mut places = HashMap::new();
        let mut ids = Vec::new();
        let mut found = Vec::new();
        let mut place_of = |id: Oid, ids: &mut Vec<Oid>| {
            *places.entry(id).or_insert_with(|| {
                ids.push(id);
                ids.len() as u32 - 1
            })
        };
        for &tip in tips {
            place_of(tip, &mut ids);
        }
        while let Some(&id) = ids.get(found.len()) {
            let (seconds, parents): (_, Vec<_>) =
                match previous.and_then(|graph| Some((graph, &graph.commits[graph.revision(id)?]))) {
                    Some((graph, known)) => {
                        (known.seconds, known.parents.iter().map(|&parent| graph.commits[parent as usize].id).collect())
                    }
                    None => RawCommit::read(&objects, id).map(|commit| (commit.seconds(), parents_of(id, &commit)))?,
                };
            found.push(Commit {
                id,
                seconds,
                parents: parents.into_iter().map(|parent| place_of(parent, &mut ids)).collect(),
            });
        }
        Ok(Self { shallow, ..Self::ordered(stamp, found) })
    }

    fn ordered(stamp: String, mut commits: Vec<Commit>) -> Self {
        let mut children = vec![0u32; commits.len()];
        commits.iter().flat_map(|commit| &commit.parents).for_each(|&parent| children[parent as usize] += 1);
        // Newest first, and among equal dates in the order in which they became ready.
        let mut ready = BinaryHeap::new();
        let mut arrivals = 0u32..;
        ready.extend(
            (0..commits.len())
                .filter(|&place| children[place] == 0)
                .map(|place| (commits[place].seconds, Reverse(arrivals.next()), place)),
        );
        let mut revisions = vec![0; commits.len()];
        let mut next = commits.len() as u32;
        while let Some((_, _, place)) = ready.pop() {
            next -= 1;
            revisions[place] = next;
            for parent in commits[place].parents.iter().map(|&parent| parent as usize) {
                children[parent] -= 1;
                if children[parent] == 0 {
                    ready.push((commits[parent].seconds, Reverse(arrivals.next()), parent));
                }
            }
        }
        commits
            .iter_mut()
            .flat_map(|commit| &mut commit.parents)
            .for_each(|parent| *parent = revisions[*parent as usize]);
        let mut numbered: Vec<_> = revisions.into_iter().zip(commits).collect();
        numbered.sort_unstable_by_key(|(revision, _)| *revision);
        let commits: Vec<_> = numbered.into_iter().map(|(_, commit)| commit).collect();
        let mut by_hash: Vec<_> = (0..commits.len() as u32).collect();
        by_hash.sort_unstable_by_key(|&revision| commits[revision as usize].id);
        Self { stamp, commits, by_hash, shallow: HashSet::new() }
    }

    pub(super) fn bytes(&self) -> usize {
        self.commits.len() * (size_of::<Commit>() + 36)
    }

    pub(super) fn revision(&self, id: Oid) -> Option<usize> {
        let place = self.by_hash.binary_search_by_key(&id, |&revision| self.commits[revision as usize].id).ok()?;
        Some(self.by_hash[place] as usize)
    }

    /// The one commit whose hash starts so.
    pub(super) fn with_prefix(&self, prefix: &str) -> Option<Oid> {
        let id = |revision: &u32| self.commits[*revision as usize].id;
        let start = self.by_hash.partition_point(|revision| id(revision).to_string().as_str() < prefix);
        let mut matches = self.by_hash[start..].iter().map(id).take_while(|id| id.to_string().starts_with(prefix));
        matches.next().filter(|_| matches.next().is_none())
    }

    /// For each revision, whether `tip` descends from it or is it.
    pub(super) fn reachable_from(&self, tip: usize) -> Vec<bool> {
        let mut reached = vec![false; self.commits.len()];
        reached[tip] = true;
        for revision in (0..=tip).rev() {
            if reached[revision] {
                self.commits[revision].parents.iter().for_each(|&parent| reached[parent as usize] = true);
            }
        }
        reached
    }
}
