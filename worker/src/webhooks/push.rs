//! The body of a `push`, with the fields that receivers built for GitHub, Gitea and GitLab read.

use repoyard_base::Result;
use repoyard_base::text::shorten;
use repoyard_domain::events::RefMoved;
use repoyard_domain::repos::Repo;
use repoyard_vcs::{Backend, ChangesetId, Comparison, LogQuery, Lookup, Revision, split_author};
use serde_json::{Value, json};

use super::body::Subject;

const MOST_COMMITS: usize = 20;
const MOST_FILES: usize = 500;
const NULL: &str = "0000000000000000000000000000000000000000";

#[derive(Default)]
struct News {
    /// Oldest first.
    commits: Vec<Value>,
    total: usize,
    head: Option<Value>,
    is_forced: bool,
}

pub async fn facts(subject: &Subject, repo: &Repo, moved: &RefMoved) -> Result<Value> {
    let home = subject.home();
    let news = match repo.open(&subject.yard) {
        Ok(backend) => news(&*backend, moved, &home).await?,
        Err(_) => News::default(),
    };
    // It may have been replaced or deleted since. Receivers still need one.
    let bare_head = || moved.after.as_deref().map(|id| bare_commit(id, &home));
    let user = moved.user.as_deref().unwrap_or("repoyard");
    let sender = json!({"name": user, "login": user, "username": user});
    let compare = moved
        .before
        .as_ref()
        .zip(moved.after.as_ref())
        .map(|(before, after)| format!("{home}/compare/rev@{before}...rev@{after}"));
    Ok(json!({
        "ref": moved.name,
        "before": moved.before.as_deref().unwrap_or(NULL),
        "after": moved.after.as_deref().unwrap_or(NULL),
        "created": moved.before.is_none(),
        "deleted": moved.after.is_none(),
        "forced": news.is_forced,
        "pulled": moved.user.is_none(),
        "compare": compare,
        "commits": news.commits,
        "total_commits": news.total,
        "head_commit": news.head.or_else(bare_head),
        "pusher": sender,
        "sender": sender,
        "object_kind": "push",
        "user_name": user,
    }))
}

async fn news(backend: &dyn Backend, moved: &RefMoved, home: &str) -> Result<News> {
    let find = async |hash: &Option<String>| match hash {
        Some(hash) => backend.lookup(&Lookup::Hash(hash.clone())).await,
        None => Ok(None),
    };
    let Some(after) = find(&moved.after).await? else { return Ok(News::default()) };
    let before = find(&moved.before).await?;
    // For a new ref, or one whose former tip is gone, the news is what the default branch lacks.
    let default_branch = backend.default_branch().await?.filter(|name| moved.name != format!("refs/heads/{name}"));
    let base = match (&before, default_branch) {
        (None, Some(name)) => Revision::parse(&format!("branch:{name}")).find(backend).await?,
        _ => before.clone(),
    };
    let known = match &base {
        Some(base) => backend.lineage(base).await?,
        None => Vec::new(),
    };
    let Comparison { mut ahead, behind, .. } = Comparison::of(&known, backend.lineage(&after).await?);
    if base.is_none() && moved.before.is_some() {
        ahead.truncate(1);
    }
    let mut commits = Vec::new();
    for id in ahead.iter().take(MOST_COMMITS).rev() {
        commits.push(commit(backend, id, home).await?);
    }
    let head = match commits.last() {
        Some(head) => head.clone(),
        None => commit(backend, &after, home).await?,
    };
    Ok(News {
        commits,
        total: ahead.len(),
        head: Some(head),
        is_forced: moved.before.is_some() && (before.is_none() || behind > 0),
    })
}

fn bare_commit(id: &str, home: &str) -> Value {
    let nobody = json!({"name": "", "email": ""});
    let url = format!("{home}/changeset/{id}");
    json!({"id": id, "url": url, "message": "", "timestamp": "1970-01-01T00:00:00Z", "author": nobody, "committer": nobody, "added": [], "modified": [], "removed": []})
}

async fn commit(backend: &dyn Backend, id: &ChangesetId, home: &str) -> Result<Value> {
    let mut commit = bare_commit(id.as_str(), home);
    let Some(changeset) = backend.log(LogQuery::only(id)).await?.pop() else { return Ok(commit) };
    let (name, email) = split_author(&changeset.author);
    commit["author"] = json!({"name": name, "email": email});
    commit["committer"] = commit["author"].clone();
    commit["message"] = shorten(changeset.message.trim_end(), 10_000).into();
    commit["timestamp"] = changeset.date.format("%Y-%m-%dT%H:%M:%SZ").into();
    let files = changeset.files.unwrap_or_default();
    for (field, names) in [("added", files.added), ("modified", files.changed), ("removed", files.removed)] {
        commit[field] = names.into_iter().take(MOST_FILES).collect();
    }
    Ok(commit)
}
