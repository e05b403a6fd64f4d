//! Pulling from an upstream without ever losing history.

pub mod health;
pub mod kept;
pub mod large_files;
mod plan;
mod pull;
mod record;
pub mod schedule;

use crate::repos::contents::Writer;
use repoyard_base::Vcs;
use repoyard_base::clock::Time;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};
use repoyard_vcs::{Backend, Incoming};
use repoyard_vcs::{LastSeen, RefMap, RefUpdate};
use std::collections::HashSet;

use self::large_files::Haul;
use self::plan::{Authority, Plan, Sides};
pub use self::pull::{Pull, Pulled, request_pull, source, what_was_pulled};
use self::record::{Record, Tracked};
use crate::Yard;

/// How many ref names a job's record lists.
const NAMES_REPORTED: usize = 100;
const HEADS: &str = "refs/heads/";

/// Stores what was fetched and moves the refs that came from the upstream. The caller is the only writer.
///
/// Running it again after a crash at any point finishes the work. `is_own_source` is false for an
/// address given once, which may add and advance refs but not replace or delete them.
pub async fn apply(
    yard: &Yard,
    backend: &dyn Backend,
    incoming: &Incoming,
    haul: Haul,
    is_own_source: bool,
) -> Result<Pulled> {
    if incoming.is_empty && backend.tip().await?.is_some() {
        return Err(Error::Upstream {
            message: "the upstream is empty but the repository is not, so nothing was changed".to_owned(),
            passing: false,
        });
    }
    let large_files = haul.store(backend).await?;
    if is_own_source {
        // Before the changesets, so that no draft is ever served as public.
        backend.follow_habits(incoming).await?;
    }
    backend.absorb(incoming).await?;

    let mut local = backend.movable_refs().await?;
    let mut record = Record::load(backend).await?;
    let before = record.clone();
    let mut baseline = record.baseline();
    // Neither is a deletion, by a push or by the upstream.
    baseline.retain(|name, _| !incoming.broken_here.contains(name));
    local.retain(|name, _| !incoming.broken_at_source.contains(name));
    let sides = Sides { local: &local, upstream: &incoming.refs, baseline: &baseline };
    let advances = backend.advances(sides.questions()).await?;
    let authority = record.tracked.as_ref().filter(|_| is_own_source).map_or(Authority::AdvanceOnly, Authority::Over);
    let Plan { updates, left_alone, mut tracked } = Plan::make(sides, authority, &advances, backend.nests_refs());
    for name in incoming.broken_at_source.iter().chain(&left_alone) {
        let earlier = record.tracked.as_ref().and_then(|tracked| tracked.get(name).cloned());
        tracked
            .extend(earlier.or_else(|| Some(vec![baseline.get(name)?.clone()])).map(|values| (name.clone(), values)));
    }

    let expired = record.expire(Time::now() - yard.settings.kept_tip_retention);
    if !updates.is_empty() {
        // Noted first, so that after a crash either value of a ref still counts as the upstream's.
        record.note(&updates, is_own_source);
        record.save(backend).await?;
        backend.update_refs(&updates).await?;
        require_made(&updates, &backend.movable_refs().await?)?;
    }
    if is_own_source {
        record.tracked = Some(tracked);
        record.before_pushes.clear();
        follow_default_branch(backend, incoming, &updates, &mut record).await?;
    }
    let staying: HashSet<_> = record.kept.iter().map(|tip| &tip.id).collect();
    backend.release_kept(expired.into_iter().filter(|id| !staying.contains(id)).collect()).await?;
    if record != before {
        record.save(backend).await?;
    }
    if large_files.missing.count > 0 && updates.iter().any(|update| update.keep) {
        // The history that named them may be gone now.
        large_files::search_anew(backend).await?;
    }
    Ok(Pulled {
        changed: !updates.is_empty() || incoming.has_changesets || large_files.fetched > 0,
        updated: updates.len(),
        replaced: updates
            .into_iter()
            .filter(|update| update.keep)
            .map(|update| update.name)
            .take(NAMES_REPORTED)
            .collect(),
        left_alone: left_alone.into_iter().take(NAMES_REPORTED).collect(),
        broken: incoming.broken_at_source.iter().take(NAMES_REPORTED).cloned().collect(),
        large_files,
    })
}

fn require_made(updates: &[RefUpdate], now: &RefMap) -> Result<()> {
    match updates.iter().find(|update| now.get(&update.name) != update.new.as_ref()) {
        Some(update) => Err(Error::Vcs(format!("`{}` is not what the upstream listed after the pull", update.name))),
        None => Ok(()),
    }
}

async fn follow_default_branch(
    backend: &dyn Backend,
    incoming: &Incoming,
    updates: &[RefUpdate],
    record: &mut Record,
) -> Result<()> {
    let theirs =
        incoming.default_branch.as_ref().filter(|name| name.starts_with(HEADS) && incoming.refs.contains_key(*name));
    let Some(theirs) = theirs else { return Ok(()) };
    let ours = backend.default_branch().await?;
    let has_lost_ours =
        updates.iter().any(|update| update.new.is_none() && update.name.strip_prefix(HEADS) == ours.as_deref());
    if record.default_branch.replace(theirs.clone()).as_ref() != Some(theirs) || has_lost_ours {
        backend.set_default_branch(theirs).await?;
    }
    Ok(())
}

/// What the repository's own source had at the last pull, if that is known.
pub async fn last_seen(backend: &dyn Backend) -> Result<Option<LastSeen>> {
    let record = Record::load(backend).await?;
    let refs = record.baseline();
    let is_whole = record.tracked.is_some_and(|tracked| tracked.len() == refs.len());
    Ok(is_whole.then_some(LastSeen { refs, default_branch: record.default_branch }))
}

/// Keeps the first pull from undoing a push. After that pull, the record tells pushes by itself.
pub async fn note_push(backend: &dyn Backend, before: &RefMap, after: &RefMap) -> Result<()> {
    let mut record = Record::load(backend).await?;
    if record.tracked.is_some() {
        return Ok(());
    }
    for (name, old) in before.iter().filter(|(name, old)| after.get(*name) != Some(old)) {
        record.before_pushes.insert(name.clone(), old.clone());
    }
    if record.before_pushes.is_empty() { Ok(()) } else { record.save(backend).await }
}

/// Sets a Git repository's default branch. Pulls leave it so until the upstream changes its own.
pub async fn set_default_branch(writer: &Writer, typed: &str) -> Result<()> {
    let Writer { repo, backend, .. } = writer;
    let name = typed.trim().strip_prefix(HEADS).unwrap_or(typed.trim());
    let current = backend.default_branch().await?;
    if current.as_deref() == Some(name) {
        return Ok(());
    }
    let refusal = |cause: String| Err(Error::invalid("default_branch", cause));
    if repo.vcs == Vcs::Hg {
        return refusal("Mercurial's is always `default`; `landing_rev` sets what views show".to_owned());
    }
    let whole_name = format!("{HEADS}{name}");
    let refs = backend.movable_refs().await?;
    let has_branches = refs.keys().any(|name| name.starts_with(HEADS));
    if !repoyard_vcs::is_valid_ref_name(name) || (has_branches && !refs.contains_key(&whole_name)) {
        return refusal(format!("there is no branch `{}`; push it first", shorten(name, 100)));
    }
    let mut record = Record::load(&**backend).await?;
    if repo.can_pull() && record.default_branch.is_none() {
        record.default_branch = current.map(|name| format!("{HEADS}{name}"));
        record.save(&**backend).await?;
    }
    backend.set_default_branch(&whole_name).await
}

/// Marks every ref of a fresh fork as coming from its parent.
pub async fn track_all(backend: &dyn Backend) -> Result<()> {
    let tracked: Tracked = backend.movable_refs().await?.into_iter().map(|(name, id)| (name, vec![id])).collect();
    Record { tracked: Some(tracked), ..Record::default() }.save(backend).await
}
