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

/// Gives each commit a place, in the order in which they are met. One that is known needs no search by its hash.
#[derive(Default)]
struct Walk<'a> {
    previous: Option<&'a Graph>,
    met: Vec<Met<'a>>,
    /// By former revision.
    old_places: Vec<Option<u32>>,
    new_places: HashMap<Oid, u32>,
}

#[derive(Clone, Copy)]
enum Met<'a> {
    Old(&'a Commit),
    New(Oid),
}

impl Walk<'_> {
    fn place_of(&mut self, id: Oid) -> u32 {
        let old = self.previous.and_then(|graph| self.place_of_old(graph.revision(id)?));
        old.unwrap_or_else(|| {
            *self.new_places.entry(id).or_insert_with(|| {
                self.met.push(Met::New(id));
                self.met.len() as u32 - 1
            })
        })
    }

    fn place_of_old(&mut self, revision: usize) -> Option<u32> {
        let commit = &self.previous?.commits[revision];
        Some(*self.old_places[revision].get_or_insert_with(|| {
            self.met.push(Met::Old(commit));
            self.met.len() as u32 - 1
        }))
    }
}

/// The revision number of each commit, whose parents are given by their places.
fn number(commits: &[Commit]) -> Vec<u32> {
    let mut children = vec![0u32; commits.len()];
    commits.iter().flat_map(|commit| &commit.parents).for_each(|&parent| children[parent as usize] += 1);
    // Newest first, and among equal dates in the order in which they became ready.
    let mut arrivals = 0u32..;
    let heads = (0..commits.len()).filter(|&place| children[place] == 0);
    let mut ready: BinaryHeap<_> =
        heads.map(|place| (commits[place].seconds, Reverse(arrivals.next()), place)).collect();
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
    revisions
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
        let mut walk = Walk {
            previous,
            old_places: vec![None; previous.map_or(0, |graph| graph.commits.len())],
            ..Walk::default()
        };
        for &tip in tips {
            walk.place_of(tip);
        }
        let mut found = Vec::new();
        while let Some(&next) = walk.met.get(found.len()) {
            found.push(match next {
                Met::Old(Commit { id, seconds, parents }) => Commit {
                    id: *id,
                    seconds: *seconds,
                    parents: parents.iter().filter_map(|&parent| walk.place_of_old(parent as usize)).collect(),
                },
                Met::New(id) => {
                    let commit = RawCommit::read(&objects, id)?;
                    // A parent that is missing, as after a graft, ends the history too.
                    let parents = commit.parents().filter(|parent| !shallow.contains(&id) && objects.exists(*parent));
                    Commit {
                        id,
                        seconds: commit.seconds(),
                        parents: parents.map(|parent| walk.place_of(parent)).collect(),
                    }
                }
            });
        }
        let old_by_hash = previous.iter().flat_map(|graph| &graph.by_hash);
        let mut by_hash: Vec<_> = old_by_hash.filter_map(|&revision| walk.old_places[revision as usize]).collect();
        by_hash.extend(walk.new_places.values());
        // A stable sort, since that is quick on what is mostly in order.
        by_hash.sort_by_key(|&place| found[place as usize].id);
        let revisions = number(&found);
        let renumber = |place: &mut u32| *place = revisions[*place as usize];
        by_hash.iter_mut().for_each(renumber);
        found.iter_mut().flat_map(|commit| &mut commit.parents).for_each(renumber);
        let mut numbered: Vec<_> = revisions.iter().zip(found).collect();
        numbered.sort_by_key(|(revision, _)| **revision);
        let commits = numbered.into_iter().map(|(_, commit)| commit).collect();
        Ok(Self { stamp, commits, by_hash, shallow })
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
