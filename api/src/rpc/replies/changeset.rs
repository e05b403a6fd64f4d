//! Changesets and the names that point at them.

use std::collections::BTreeMap;

use repoyard_base::clock::Time;
use repoyard_vcs::{Changeset, ChangesetId, Refs, split_author};
use schemars::JsonSchema;
use serde::Serialize;

use super::Date;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Changeset")]
pub struct ChangesetView {
    raw_id: String,
    short_id: String,
    /// The place in the history, from 0. Git's commits are numbered by date over all branches and tags.
    revision: i64,
    /// `Name <address>`, except from `get_changeset`.
    author: super::Either<String, Author>,
    date: Date,
    message: String,
    #[serde(flatten)]
    files: Option<Files>,
}

#[derive(Serialize, JsonSchema)]
struct Author {
    name: String,
    email: String,
}

#[derive(Serialize, JsonSchema)]
struct Files {
    added: Vec<String>,
    changed: Vec<String>,
    removed: Vec<String>,
}

impl ChangesetView {
    pub fn new(changeset: Changeset) -> Self {
        Self {
            raw_id: changeset.id.to_string(),
            short_id: changeset.id.short().to_owned(),
            revision: changeset.revision,
            author: super::Either::This(changeset.author),
            date: Date(changeset.date),
            message: changeset.message,
            files: changeset.files.map(|files| Files {
                added: files.added,
                changed: files.changed,
                removed: files.removed,
            }),
        }
    }

    pub fn with_split_author(changeset: Changeset) -> Self {
        let (name, email) = split_author(&changeset.author);
        Self {
            author: super::Either::That(Author { name: name.to_owned(), email: email.to_owned() }),
            ..Self::new(changeset)
        }
    }

    /// What the old servers show for a repository without changesets.
    pub fn null() -> Self {
        let author = super::Either::This(String::new());
        Self {
            raw_id: "0".repeat(40),
            short_id: "0".repeat(12),
            revision: -1,
            author,
            date: Date(Time(0)),
            message: String::new(),
            files: None,
        }
    }
}

/// Each name with the hash of its changeset.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Refs")]
pub struct RefsView {
    #[serde(flatten)]
    names: NamesView,
    default_branch: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct NamesView {
    branches: BTreeMap<String, String>,
    tags: BTreeMap<String, String>,
    bookmarks: BTreeMap<String, String>,
}

impl RefsView {
    pub fn new(refs: &Refs) -> Self {
        Self { names: NamesView::new(refs), default_branch: refs.default_branch.clone() }
    }
}

impl NamesView {
    pub fn new(refs: &Refs) -> Self {
        let show = |names: &BTreeMap<String, ChangesetId>| {
            names.iter().map(|(name, id)| (name.clone(), id.to_string())).collect()
        };
        Self { branches: show(&refs.branches), tags: show(&refs.tags), bookmarks: show(&refs.bookmarks) }
    }
}
