//! Branches, bookmarks and tags: their page, the picker, and the labels beside changesets.

use std::collections::{BTreeMap, HashMap};

use askama::Template;
use axum::response::Response;
use repoyard_vcs::{Changeset, ChangesetId, Refs, Revision};

use super::place::{Head, Place};
use crate::console::page::Frame;
use crate::console::paging::Paging;
use crate::console::show;
use crate::http::Problem;

const OFFERED_OF_A_KIND: usize = 100;
const MOST_LABELS: usize = 6;

pub struct Name {
    /// `branch`, `bookmark`, `tag` or `closed`.
    pub kind: &'static str,
    pub name: String,
    /// What to put in an address, so that it is not taken for another kind's.
    pub revision: String,
    pub id: ChangesetId,
}

/// Each kind with its word in a revision.
fn kinds(refs: &Refs) -> [(&'static str, &'static str, &BTreeMap<String, ChangesetId>); 4] {
    [
        ("branch", "branch", &refs.branches),
        ("bookmark", "book", &refs.bookmarks),
        ("tag", "tag", &refs.tags),
        ("closed", "branch", &refs.closed_branches),
    ]
}

fn name(refs: &Refs, kind: &'static str, word: &str, (name, id): (&String, &ChangesetId)) -> Name {
    let namesakes = kinds(refs).iter().filter(|(.., names)| names.contains_key(name)).count();
    let revision = if namesakes > 1 || name == "tip" { format!("{word}:{name}") } else { name.clone() };
    Name { kind, name: name.clone(), revision, id: id.clone() }
}

/// The default branch and the highest versions come first, and so are never among those left out.
fn in_order<'a>(
    refs: &Refs,
    kind: &str,
    names: &'a BTreeMap<String, ChangesetId>,
) -> Vec<(&'a String, &'a ChangesetId)> {
    let mut entries: Vec<_> = names.iter().collect();
    match kind {
        "tag" => entries.sort_by(|(one, _), (other, _)| version(other).cmp(version(one))),
        _ => entries.sort_by_key(|(name, _)| Some(*name) != refs.default_branch.as_ref()),
    }
    entries
}

/// A name's parts, in which a longer number is a higher one.
fn version(name: &str) -> impl Iterator<Item = (usize, &[u8])> {
    let parts = name.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit());
    parts.map(|part| (if part[0].is_ascii_digit() { part.len() } else { 0 }, part))
}

/// Leads to the same page at another revision.
pub struct Picker {
    pub current: String,
    pub names: Vec<Name>,
    pub is_whole: bool,
    /// What stands before and after the revision in an address.
    pub before: String,
    pub after: String,
}

impl Picker {
    pub fn new(refs: &Refs, revision: &str, before: String, after: String) -> Self {
        let mut names = Vec::new();
        for (kind, word, of_kind) in kinds(refs) {
            let entries = in_order(refs, kind, of_kind);
            names.extend(entries.into_iter().take(OFFERED_OF_A_KIND).map(|entry| name(refs, kind, word, entry)));
        }
        let current = Revision::parse(revision).parts().1;
        let current = ChangesetId::parse(current).map_or_else(|| current.to_owned(), |id| id.short().to_owned());
        let is_whole = kinds(refs).iter().all(|(.., names)| names.len() <= OFFERED_OF_A_KIND);
        Self { current, names, is_whole, before, after }
    }
}

/// A changeset in a list, with the names that point at it.
pub struct Entry {
    pub changeset: Changeset,
    pub labels: Vec<Name>,
}

pub fn labelled(refs: &Refs, changesets: Vec<Changeset>) -> Vec<Entry> {
    let mut labels: HashMap<_, Vec<_>> =
        changesets.iter().map(|changeset| (changeset.id.clone(), Vec::new())).collect();
    for (kind, word, names) in kinds(refs) {
        for entry in names.iter().filter(|(name, _)| *name != "tip") {
            if let Some(labels) = labels.get_mut(entry.1).filter(|labels| labels.len() < MOST_LABELS) {
                labels.push(name(refs, kind, word, entry));
            }
        }
    }
    changesets
        .into_iter()
        .map(|changeset| Entry { labels: labels.remove(&changeset.id).unwrap_or_default(), changeset })
        .collect()
}

#[derive(Template)]
#[template(path = "repo/refs.html")]
struct RefsPage {
    frame: Frame,
    head: Head,
    search: String,
    names: Vec<Name>,
    paging: Paging,
}

pub async fn page(place: &Place) -> Result<Response, Problem> {
    let refs = place.open()?.refs().await?;
    let search = place.viewer.query.filled("q").unwrap_or_default();
    let wanted = search.to_lowercase();
    let mut paging = Paging::of(&place.viewer.query, 100);
    let all = kinds(&refs)
        .into_iter()
        .flat_map(|(kind, word, names)| in_order(&refs, kind, names).into_iter().map(move |entry| (kind, word, entry)));
    let found = paging.take(all.filter(|(.., (name, _))| name.to_lowercase().contains(&wanted)));
    let names = found.into_iter().map(|(kind, word, entry)| name(&refs, kind, word, entry)).collect();
    let (frame, head) = place.surroundings("refs").await?;
    place.viewer.render(&RefsPage { frame, head, search, names, paging })
}

#[cfg(test)]
mod tests {
    #[test]
    fn versions_compare_by_their_numbers() {
        assert!(
            ["v1.9", "v1.10", "v1.10.1", "v10"].is_sorted_by(|one, next| super::version(one).lt(super::version(next)))
        );
    }
}
