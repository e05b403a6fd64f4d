//! Tells webhooks which refs a write moved, by comparing them with those from before it.
//!
//! Those are kept in the database while the write runs, so whoever cleans up after a crash makes the same comparison.

use repoyard_base::Result;
use repoyard_base::ids::RepoId;
use repoyard_store::db::Json;
use repoyard_vcs::{Backend, RefMap};

use crate::Session;
use crate::events::{self, Event, Kind, RefMoved};

/// Mercurial's branches, bookmarks and tags get names like Git's.
async fn current(backend: &dyn Backend) -> Result<RefMap> {
    let refs = backend.refs().await?;
    let kinds = [
        ("heads", &refs.branches),
        ("heads", &refs.closed_branches),
        ("bookmarks", &refs.bookmarks),
        ("tags", &refs.tags),
    ];
    let named = kinds
        .into_iter()
        .flat_map(|(kind, names)| names.iter().map(move |(name, id)| (format!("refs/{kind}/{name}"), id.to_string())));
    Ok(named.filter(|(name, _)| backend.nests_refs() || name != "refs/tags/tip").collect())
}

/// Before a write. What an interrupted one left stays, so that its changes are told too.
pub(super) async fn remember(session: &mut Session, repo: RepoId, backend: &dyn Backend) -> Result<()> {
    if !events::listeners(session, repo, Kind::Push, None).await?.is_empty() {
        let insert = "INSERT INTO ref_baselines (repo_id, refs) VALUES ($1, $2) ON CONFLICT DO NOTHING";
        session.record(insert, params![repo, serde_json::to_string(&current(backend).await?)?]).await?;
    }
    Ok(())
}

/// After a write. It begins the transaction, if there is something to record.
pub(super) async fn compare(
    session: &mut Session,
    repo: RepoId,
    backend: &dyn Backend,
    user: Option<&str>,
) -> Result<()> {
    let baseline = session.optional::<Json<RefMap>>("SELECT refs FROM ref_baselines WHERE repo_id = $1", params![repo]);
    let Some(Json(before)) = baseline.await? else { return Ok(()) };
    let after = current(backend).await?;
    let gone = before.keys().filter(|name| !after.contains_key(*name));
    let moved = after.keys().filter(|name| before.get(*name) != after.get(*name));
    let event = |name: &String| {
        Event::Push(RefMoved {
            name: name.clone(),
            before: before.get(name).cloned(),
            after: after.get(name).cloned(),
            user: user.map(str::to_owned),
        })
    };
    let events: Vec<_> = gone.chain(moved).map(event).collect();
    session.begin_on(repo).await?;
    session.record("DELETE FROM ref_baselines WHERE repo_id = $1", params![repo]).await?;
    events::record(session, repo, &events).await
}
