//! The tips that an upstream replaced or deleted.

use repoyard_base::clock::Time;
use repoyard_base::{Error, Result};
use repoyard_vcs::RefUpdate;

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

/// Puts a kept tip under a new ref of its kind, which pulls then leave alone. Returns the tip and the short name.
pub async fn restore(yard: &Yard, writer: &Writer, id: &str, name: Option<&str>) -> Result<(KeptTip, String)> {
    let id = id.trim().to_lowercase();
    let tip = list(yard, &writer.repo).await?.into_iter().find(|tip| id.len() >= 7 && tip.id.starts_with(&id));
    let tip = tip.ok_or_else(|| Error::not_found("kept tip", repoyard_base::text::shorten(&id, 60)))?;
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
