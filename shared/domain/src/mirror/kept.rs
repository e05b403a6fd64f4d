//! The tips that an upstream replaced or deleted.

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use repoyard_vcs::Backend;
use repoyard_vcs::RefUpdate;
use std::collections::HashSet;

pub use super::record::KeptTip;
use super::record::Record;
use crate::Yard;
use crate::repos::Repo;
use crate::repos::contents::Writer;

/// Latest first.
pub async fn list(yard: &Yard, repo: &Repo) -> Result<Vec<KeptTip>> {
    let mut record = Record::load(&*repo.open(yard)?).await?;
    record.expire(Time::now() - yard.settings.kept_tip_retention);
    Ok(record.kept.into_iter().rev().collect())
}

async fn find(yard: &Yard, repo: &Repo, id: &str) -> Result<KeptTip> {
    let id = id.trim().to_lowercase();
    let tip = list(yard, repo).await?.into_iter().find(|tip| id.len() >= 7 && tip.id.starts_with(&id));
    tip.ok_or_else(|| Error::not_found("kept tip", repoyard_base::text::shorten(&id, 60)))
}

/// Puts a kept tip under a new ref of its kind, which pulls then leave alone. Returns the tip and the short name.
pub async fn restore(yard: &Yard, writer: &Writer, id: &str, name: Option<&str>) -> Result<(KeptTip, String)> {
    let tip = find(yard, &writer.repo, id).await?;
    let prefix = ["refs/heads/", "refs/tags/", "refs/notes/"]
        .into_iter()
        .find(|prefix| tip.name.starts_with(prefix))
        .unwrap_or_default();
    let default_name = || format!("restored/{}-{}", &tip.name[prefix.len()..], tip.id.get(..12).unwrap_or_default());
    let short_name = name.map_or_else(default_name, |name| name.trim().to_owned());
    let is_plain = !short_name.starts_with('-') && !["tip", "null", "HEAD"].contains(&short_name.as_str());
    if !is_plain || !repoyard_vcs::is_valid_ref_name(&short_name) {
        return Err(Error::invalid("name", "it is not a valid name for a branch, tag or bookmark"));
    }

    let backend = &*writer.backend;
    let name = format!("{prefix}{short_name}");
    let nested = |outer: &str, inner: &str| {
        backend.nests_refs() && inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('/'))
    };
    if let Some(other) = backend
        .movable_refs()
        .await?
        .keys()
        .find(|other| **other == name || nested(other, &name) || nested(&name, other))
    {
        return Err(Error::exists("ref", other));
    }
    let mut record = Record::load(backend).await?;
    record.tracked.get_or_insert_default().remove(&name);
    record.save(backend).await?;
    writer.announce(yard).await?;
    backend.update_refs(&[RefUpdate { name, old: None, new: Some(tip.id.clone()), keep: false }]).await?;
    Ok((tip, short_name))
}

/// Lets go of the tip whose hash starts so, under whichever names it was kept. Returns its whole hash.
pub async fn drop_early(yard: &Yard, writer: &Writer, id: &str) -> Result<String> {
    let id = find(yard, &writer.repo, id).await?.id;
    release(&*writer.backend, |tip| tip.id == id).await?;
    Ok(id)
}

/// Lets go of the tips that have had their time. Returns when the next one has.
pub async fn expire(yard: &Yard, writer: &Writer) -> Result<Option<Time>> {
    let retention = yard.settings.kept_tip_retention;
    let limit = Time::now() - retention;
    release(&*writer.backend, |tip| tip.kept_at < limit).await?;
    Ok(Record::load(&*writer.backend).await?.kept.iter().map(|tip| tip.kept_at + retention).min())
}

async fn release(backend: &dyn Backend, is_meant: impl Fn(&KeptTip) -> bool) -> Result<()> {
    let mut record = Record::load(backend).await?;
    let released: Vec<_> = record.kept.extract_if(.., |tip| is_meant(tip)).collect();
    if !released.is_empty() {
        let staying: HashSet<_> = record.kept.iter().map(|tip| &tip.id).collect();
        let ids = released.iter().map(|tip| tip.id.clone()).filter(|id| !staying.contains(id)).collect();
        backend.release_kept(ids).await?;
        record.save(backend).await?;
    }
    Ok(())
}
