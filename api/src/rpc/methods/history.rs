//! Reading what a repository holds.

use std::collections::BTreeMap;

use repoyard_base::Vcs;
use repoyard_base::clock::Time;
use repoyard_base::text::shorten;
use repoyard_domain::repos::{Repo, stats};
use repoyard_vcs::{Backend, ChangesetId, Limit, LogQuery, Revision};

use super::prelude::*;
use crate::rpc::replies::changeset::{ChangesetView, RefsView};

pub fn methods() -> Vec<Method> {
    vec![
        Method::read("get_repo_nodes", get_repo_nodes)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::OfKallithea)
            .requires_where("revision", |dialect| dialect.needs_revision),
        Method::read("get_repo_refs", get_repo_refs)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
        Method::read("get_changesets", get_changesets)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
        Method::read("get_changeset", get_changeset)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
        Method::read("get_repo_stats", get_repo_stats)
            .open_to(Users::WithRepoLevel(Level::Read), InDialects::AllButRhodecode),
    ]
}

/// Lists the files and folders under a path, at any depth. A submodule is an empty folder.
#[derive(Deserialize, JsonSchema)]
struct GetRepoNodes {
    repoid: Id,
    /// A hash or its start, a number, a branch, a tag, a bookmark or `tip`. In `standard`, the default is `landing_rev`.
    revision: Option<String>,
    /// A folder. `/` is the top.
    root_path: String,
    /// `all`, which is the default, `files` or `dirs`.
    ret_type: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Node {
    /// The whole path. A part that is not UTF-8 is read as Latin-1.
    name: String,
    /// `file` or `dir`.
    r#type: &'static str,
}

async fn get_repo_nodes(call: &mut Call, args: GetRepoNodes) -> Outcome<Vec<Node>> {
    let repo = call.repo(&args.repoid).await?;
    let (files, folders) = match args.ret_type.unwrap_or_else(|| "all".to_owned()).trim().to_lowercase().as_str() {
        "all" => (true, true),
        "files" => (true, false),
        "dirs" => (false, true),
        _ => {
            return Err(Failure::new(
                "invalid_argument",
                format!("ret_type must be one of {}", call.dialect.words.ret_types),
            ));
        }
    };
    let list = async {
        let backend = repo.open(&call.app.yard)?;
        let revision = args.revision.unwrap_or_default();
        let id = match Revision::parse(repo.revision_or_landing(&revision)).get(&*backend).await {
            Err(Error::NotFound { .. }) if backend.tip().await?.is_none() => None,
            id => Some(id?),
        };
        let tree = match id {
            Some(id) => backend.tree(&id).await?,
            None if call.dialect.empty_lists_nothing && ["", "tip"].contains(&revision.trim()) => Default::default(),
            None => return Err(Error::Conflict(EMPTY.to_owned())),
        };
        // A folder's name may itself start or end with a space.
        let path = args.root_path.trim_matches('/');
        let nodes = tree.under(path).or_else(|| tree.under(path.trim().trim_matches('/')));
        let nodes = nodes.ok_or_else(|| {
            Error::invalid("root_path", format!("`{}` is not a folder in that revision", shorten(path, 200)))
        })?;
        let wanted = nodes.iter().filter(|node| if node.is_folder { folders } else { files });
        Ok(wanted
            .map(|node| Node { name: node.name.clone(), r#type: if node.is_folder { "dir" } else { "file" } })
            .collect())
    };
    list.await.say(|| format!("failed to get repo: `{}` nodes", repo.name))
}

/// Lists a repository's branches, tags and bookmarks.
#[derive(Deserialize, JsonSchema)]
struct GetRepoRefs {
    repoid: Id,
}

async fn get_repo_refs(call: &mut Call, args: GetRepoRefs) -> Outcome<RefsView> {
    Ok(RefsView::new(&*call.repo(&args.repoid).await?.open(&call.app.yard)?.refs().await?))
}

const EMPTY: &str = "Repository is empty";

/// Lists changesets, oldest first.
#[derive(Deserialize, JsonSchema)]
struct GetChangesets {
    repoid: Id,
    /// The first revision to list.
    start: Option<String>,
    /// The last revision to list.
    end: Option<String>,
    /// A date like `2030-01-31T12:00:00`, in UTC unless it has an offset.
    start_date: Option<String>,
    end_date: Option<String>,
    /// For Git, the branch's history. For Mercurial, the changesets made on the branch.
    branch_name: Option<String>,
    /// Newest first.
    #[serde(default)]
    reverse: bool,
    /// Adds `added`, `changed` and `removed`.
    #[serde(default)]
    with_file_list: bool,
    /// At most so many: the newest, or for Mercurial the oldest, as in Kallithea.
    max_revisions: Option<u32>,
}

/// Kallithea words this refusal in its own way for these two methods.
async fn readable(call: &mut Call, wanted: &Id) -> Outcome<(Repo, Box<dyn Backend>)> {
    let repo = match call.repo(wanted).await {
        Err(failure) if failure.code == "not_found" && !call.actor.admin && !call.dialect.error_names_cause => {
            return Err(Failure::new("not_found", format!("Access denied to repo {}", **wanted)));
        }
        found => found?,
    };
    let backend = repo.open(&call.app.yard)?;
    Ok((repo, backend))
}

async fn resolve(backend: &dyn Backend, revision: &str) -> Outcome<ChangesetId> {
    let found = Revision::parse(revision).find(backend).await?;
    found.ok_or_else(|| Failure::new("not_found", format!("Changeset {} does not exist", shorten(revision, 100))))
}

async fn get_changesets(call: &mut Call, args: GetChangesets) -> Outcome<Vec<ChangesetView>> {
    let (repo, backend) = readable(call, &args.repoid).await?;
    if backend.tip().await?.is_none() {
        return if call.dialect.empty_lists_nothing { Ok(Vec::new()) } else { Err(Failure::new("conflict", EMPTY)) };
    }
    let given = |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    let span = |argument, text| {
        given(text).map(|text| Time::parse_span(&text).map_err(|cause| Error::invalid(argument, cause))).transpose()
    };
    let limit = if repo.vcs == Vcs::Hg { Limit::Oldest } else { Limit::Newest };
    let mut query = LogQuery {
        since: span("start_date", args.start_date)?.map(|(start, _)| start),
        until: span("end_date", args.end_date)?.map(|(_, end)| end),
        branch: given(args.branch_name),
        limit: args.max_revisions.filter(|&count| count > 0).map(|count| limit(count as usize)),
        with_files: args.with_file_list,
        ..LogQuery::default()
    };
    for (end, revision) in [(&mut query.start, given(args.start)), (&mut query.end, given(args.end))] {
        if let Some(revision) = revision {
            *end = Some(resolve(&*backend, &revision).await?);
        }
    }
    if let Some(branch) = &query.branch
        && Revision::parse(&format!("branch:{branch}")).find(&*backend).await?.is_none()
    {
        return Err(Error::not_found("branch", shorten(branch, 100)).into());
    }
    let mut changesets: Vec<_> = backend.log(query).await?.into_iter().map(ChangesetView::new).collect();
    if args.reverse {
        changesets.reverse();
    }
    Ok(changesets)
}

/// Shows one changeset with its files. Here `author` is an object with `name` and `email`.
#[derive(Deserialize, JsonSchema)]
struct GetChangeset {
    repoid: Id,
    /// Any revision. An empty text is `landing_rev`.
    raw_id: String,
    /// Adds `reviews`, which is always empty.
    #[serde(default)]
    with_reviews: bool,
}

/// Every field of a Changeset, and this.
#[derive(Serialize, JsonSchema)]
struct ChangesetDetails {
    #[serde(flatten)]
    #[schemars(skip)]
    changeset: ChangesetView,
    #[serde(skip_serializing_if = "Option::is_none")]
    reviews: Option<Vec<String>>,
}

async fn get_changeset(call: &mut Call, args: GetChangeset) -> Outcome<ChangesetDetails> {
    let (repo, backend) = readable(call, &args.repoid).await?;
    let id = resolve(&*backend, repo.revision_or_landing(&args.raw_id)).await?;
    let changeset = backend.log(LogQuery::only(&id)).await?.pop().ok_or_else(|| Error::not_found("revision", id))?;
    Ok(ChangesetDetails {
        changeset: ChangesetView::with_split_author(changeset),
        reviews: args.with_reviews.then(Vec::new),
    })
}

/// Shows the statistics that a worker keeps for a repository with `enable_statistics`.
#[derive(Deserialize, JsonSchema)]
struct GetRepoStats {
    repoid: Id,
}

#[derive(Serialize, JsonSchema)]
struct Statistics {
    /// Null until a worker has counted for the first time.
    updated_on: Option<Date>,
    /// The changeset whose files were measured, which is `landing_rev`.
    revision: Option<String>,
    commits: u64,
    commits_by_author: BTreeMap<String, u64>,
    /// By the date of each week's Monday.
    commits_by_week: BTreeMap<String, u64>,
    commits_by_author_and_week: BTreeMap<String, BTreeMap<String, u64>>,
    /// By lower-case extension. Files without one are under the empty text.
    bytes_by_file_type: BTreeMap<String, u64>,
}

async fn get_repo_stats(call: &mut Call, args: GetRepoStats) -> Outcome<Statistics> {
    let repo = call.repo(&args.repoid).await?;
    if !repo.enable_statistics {
        return Err(Error::Conflict(format!("repository `{}` does not have `enable_statistics` set", repo.name)).into());
    }
    let (stats, updated) = stats::load(&mut call.session, repo.id).await?.unzip();
    let stats = stats.unwrap_or_default();
    Ok(Statistics {
        updated_on: updated.map(Date),
        commits: stats.by_author().values().sum(),
        commits_by_author: stats.by_author(),
        commits_by_week: stats.by_week(),
        revision: stats.revision,
        commits_by_author_and_week: stats.commits,
        bytes_by_file_type: stats.bytes,
    })
}
