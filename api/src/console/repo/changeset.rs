//! A changeset, a range of them, and the diff that these and the comparisons show.

use askama::Template;
use axum::response::Response;
use repoyard_base::{Error, Result, blocking};
use repoyard_vcs::{Backend, ChangesetId, DiffQuery, Range, Revision};

use super::place::{Head, Place};
use super::refs::{self, Entry};
use crate::console::page::Frame;
use crate::console::render::diff::{self, Diff};
use crate::console::render::start_of;
use crate::console::show;
use crate::http::Problem;
use crate::http::url::Query;

const MOST_LISTED: usize = 100;
const MOST_CONTEXT: u32 = 10_000;

/// For `repo/diff.html`.
pub struct Changes {
    pub diff: Diff,
    pub query: DiffQuery,
    /// The address of the repository that has the changesets.
    pub home: String,
    /// The middle of the files' anchors.
    pub anchor: String,
    /// The query of this page with whitespace treated the other way.
    pub toggled: String,
}

impl Changes {
    pub async fn load(place: &Place, backend: &dyn Backend, query: DiffQuery) -> Result<Self> {
        let wishes = &place.viewer.query;
        let ignores_whitespace = wishes.filled("ignorews").is_some_and(|flag| flag != "0");
        let context = wishes.number("context").unwrap_or(query.context).min(MOST_CONTEXT);
        let query = DiffQuery { ignores_whitespace, context, with_binary: false, ..query };
        let (text, is_cut) = start_of(backend.changes(&query).await?, diff::MOST_BYTES).await?;
        let diff = blocking(move || Ok(Diff::parse(&text, is_cut))).await?;
        let mut toggled = Query(wishes.0.iter().filter(|(name, _)| name != b"ignorews").cloned().collect());
        toggled.0.extend((!ignores_whitespace).then(|| (b"ignorews".to_vec(), b"1".to_vec())));
        Ok(Self { diff, query, home: place.home(), anchor: String::new(), toggled: toggled.encoded() })
    }

    /// The query that `/diff` takes for the same two ends.
    pub fn ends(&self) -> String {
        let from = self.query.from.as_ref().map_or("0".repeat(40), ChangesetId::to_string);
        format!("diff1={from}&diff2={}", self.query.to)
    }
}

/// The newest changesets of a list that may be long.
pub struct Listed {
    pub entries: Vec<Entry>,
    pub total: usize,
}

impl Listed {
    pub async fn load(backend: &dyn Backend, ids: &[ChangesetId]) -> Result<Self> {
        let changesets = backend.describe(&ids[..ids.len().min(MOST_LISTED)]).await?;
        Ok(Self { entries: refs::labelled(&*backend.refs().await?, changesets), total: ids.len() })
    }
}

#[derive(Template)]
#[template(path = "repo/changeset.html")]
struct One {
    frame: Frame,
    head: Head,
    entry: Entry,
    changes: Changes,
}

#[derive(Template)]
#[template(path = "repo/range.html")]
struct Several {
    frame: Frame,
    head: Head,
    ends: [ChangesetId; 2],
    listed: Listed,
    changes: Changes,
}

pub async fn page(place: &Place, revision: &str) -> Result<Response, Problem> {
    let backend = &*place.open()?;
    let resolve = async |revision| Revision::parse(place.repo().revision_or_landing(revision)).get(backend).await;
    let (frame, head) = place.surroundings("changelog").await?;
    if let Some((one, other)) = revision.split_once("...") {
        let ends = [resolve(one).await?, resolve(other).await?];
        let range = Range::between(backend, &ends[0], &ends[1]).await?;
        let listed = Listed::load(backend, &range.changesets).await?;
        let changes = Changes::load(place, backend, DiffQuery::between(range.before, range.end)).await?;
        return place.viewer.render(&Several { frame, head, ends, listed, changes });
    }
    let id = resolve(revision).await?;
    let entry = Listed::load(backend, std::slice::from_ref(&id)).await?.entries.pop();
    let entry = entry.ok_or_else(|| Error::not_found("revision", &id))?;
    let anchor = id.short().to_owned();
    let changes =
        Changes::load(place, backend, DiffQuery::between(entry.changeset.parents.first().cloned(), id)).await?;
    place.viewer.render(&One { frame, head, entry, changes: Changes { anchor, ..changes } })
}
