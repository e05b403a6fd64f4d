//! Two revisions side by side, in one repository or in two.

use askama::Template;
use axum::response::Response;
use repoyard_base::text::decode_path;
use repoyard_base::{Error, Result};
use repoyard_domain::repos::{self, Repo};
use repoyard_vcs::{Backend, ChangesetId, Comparison, DiffQuery, Revision};

use super::changeset::{Changes, Listed};
use super::place::{Head, Place};
use super::refs::Picker;
use crate::console::page::Frame;
use crate::console::show;
use crate::http::Problem;
use crate::http::url::encode_path;
use crate::views;

#[derive(Template)]
#[template(path = "repo/compare.html")]
struct Compare {
    frame: Frame,
    head: Head,
    /// As they were typed.
    from: String,
    to: String,
    other_repo: String,
    from_ancestor: bool,
    /// For suggestions.
    picker: Picker,
    outcome: Option<Outcome>,
}

struct Outcome {
    listed: Listed,
    behind: usize,
    ancestor: Option<ChangesetId>,
    changes: Changes,
}

/// Kallithea writes `branch@main` where a revision has `branch:main`.
fn respell(side: &str) -> String {
    match side.split_once('@') {
        Some(("branch" | "book" | "tag" | "rev", name)) if ChangesetId::parse(name).is_some() || name == "tip" => {
            name.to_owned()
        }
        Some((kind @ ("branch" | "book" | "tag"), name)) => format!("{kind}:{name}"),
        Some(("rev", name)) => name.to_owned(),
        _ => side.to_owned(),
    }
}

pub async fn page(place: &Place, sides: &str) -> Result<Response, Problem> {
    let query = &place.viewer.query;
    let backend = &*place.open()?;
    let opening = place.opening_revision(backend).await?;
    let (from, to) = match sides.split_once("...") {
        Some((from, to)) => (Some(respell(from)), Some(respell(to))),
        None => (query.filled("from"), query.filled("to")),
    };
    let from = from.unwrap_or_else(|| opening.clone());
    let mut other = None;
    if let Some(name) = query.filled("other_repo") {
        let found = repos::get(&mut place.viewer.session(), &place.visit.actor, &name.as_str().into()).await?;
        other = Some(found).filter(|found| found.id != place.repo().id);
    }
    // Another repository need not have the first revision, but it has the common ancestor.
    let from_ancestor = other.is_some() || query.filled("merge").is_some_and(|flag| flag != "0");
    let outcome = match to.as_ref().or(other.as_ref().map(|_| &from)) {
        Some(to) => Some(compare(place, other.as_ref(), [&from, to], from_ancestor).await?),
        None => None,
    };
    let (frame, head) = place.surroundings("compare").await?;
    place.viewer.render(&Compare {
        picker: Picker::new(&*backend.refs().await?, &opening, String::new(), String::new()),
        to: to.or_else(|| other.as_ref().map(|_| from.clone())).unwrap_or_default(),
        other_repo: other.map(|other| other.name).unwrap_or_default(),
        from_ancestor: from_ancestor || outcome.is_none(),
        from,
        outcome,
        frame,
        head,
    })
}

async fn compare(place: &Place, other: Option<&Repo>, sides: [&str; 2], from_ancestor: bool) -> Result<Outcome> {
    let yard = &place.visit.app.yard;
    let other = other.unwrap_or(place.repo());
    if other.vcs != place.repo().vcs {
        return Err(Error::invalid("other_repo", "a Git and a Mercurial repository cannot be compared"));
    }
    let ours = place.open()?;
    let theirs = other.open(yard)?;
    let from = Revision::parse(sides[0]).get(&*ours).await?;
    let to = Revision::parse(sides[1]).get(&*theirs).await?;
    let Comparison { ahead, behind, ancestor } =
        Comparison::of(&ours.lineage(&from).await?, theirs.lineage(&to).await?);
    let start = if from_ancestor { ancestor.clone() } else { Some(from) };
    let changes = Changes::load(place, &*theirs, DiffQuery::between(start, to)).await?;
    let home = format!("{}/{}", yard.settings.url_prefix, encode_path(&other.name));
    Ok(Outcome {
        listed: Listed::load(&*theirs, &ahead).await?,
        behind,
        ancestor,
        changes: Changes { home, ..changes },
    })
}

#[derive(Template)]
#[template(path = "repo/one_path.html")]
struct OnePath {
    frame: Frame,
    head: Head,
    name: String,
    changes: Changes,
}

/// `/diff/PATH?diff1=A&diff2=B`
pub async fn one_path(place: &Place, path: Vec<u8>) -> Result<Response, Problem> {
    let wishes = &place.viewer.query;
    let backend = &*place.open()?;
    let to = Revision::parse(place.repo().revision_or_landing(&wishes.get("diff2").unwrap_or_default()))
        .get(backend)
        .await?;
    let from = start(backend, wishes.filled("diff1"), &to).await?;
    if path.contains(&0) || path.split(|&byte| byte == b'/').any(|part| part == b"..") || path.starts_with(b"/") {
        return Err(Error::not_found("file", decode_path(&path)).into());
    }
    let name = decode_path(&path);
    let query = DiffQuery { path: Some(path).filter(|path| !path.is_empty()), ..DiffQuery::between(from, to) };
    if let Some(form @ ("raw" | "download")) = wishes.get("diff").as_deref() {
        return views::raw_changes(&place.visit, &query, form == "download").await;
    }
    let anchor = query.to.short().to_owned();
    let changes = Changes { anchor, ..Changes::load(place, backend, query).await? };
    let (frame, head) = place.surroundings("compare").await?;
    place.viewer.render(&OnePath { frame, head, name, changes })
}

/// Without a revision it is the first parent. A hash of zeros is the empty state.
async fn start(backend: &dyn Backend, revision: Option<String>, end: &ChangesetId) -> Result<Option<ChangesetId>> {
    match revision {
        Some(zeros) if zeros.len() >= 12 && zeros.bytes().all(|digit| digit == b'0') => Ok(None),
        Some(revision) => Revision::parse(&revision).get(backend).await.map(Some),
        None => Ok(backend.describe(std::slice::from_ref(end)).await?.into_iter().flat_map(|end| end.parents).next()),
    }
}
