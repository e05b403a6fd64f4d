//! What a mirror remembers about its refs. It is a file in the repository, so it moves and is backed up with them.

use std::collections::{BTreeMap, HashSet};

use repoyard_base::clock::Time;
use repoyard_base::{IoContext, Result, blocking, files};
use repoyard_vcs::{Backend, RefMap, RefUpdate};
use serde::{Deserialize, Serialize};

const FILE: &str = "repoyard-mirror.json";

/// Stands among a ref's values while it is being created, since it would otherwise look deleted by a push.
const ABSENT: &str = "";

/// For each ref that came from the upstream, the values that pulls gave it. There are two only while one runs.
pub(super) type Tracked = BTreeMap<String, Vec<String>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptTip {
    /// The ref that pointed at it.
    pub name: String,
    pub id: String,
    /// `None` if the upstream deleted the ref.
    pub replaced_by: Option<String>,
    pub kept_at: Time,
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    /// `None` until the first pull.
    pub tracked: Option<Tracked>,
    pub kept: Vec<KeptTip>,
    /// Until the first pull: what the refs were that pushes have changed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub before_pushes: RefMap,
    /// The upstream's, at the last pull. Ours follows only when that changes, so that it can be set here.
    #[serde(default)]
    pub default_branch: Option<String>,
}

impl Record {
    pub async fn load(backend: &dyn Backend) -> Result<Self> {
        let path = backend.control_folder().join(FILE);
        let text = files::absent_as_none(tokio::fs::read(path).await).doing("read the mirror's record")?;
        Ok(text.map(|text| serde_json::from_slice(&text)).transpose()?.unwrap_or_default())
    }

    pub async fn save(&self, backend: &dyn Backend) -> Result<()> {
        let path = backend.control_folder().join(FILE);
        let text = serde_json::to_vec(self)?;
        blocking(move || files::replace(&path, &text).doing("write the mirror's record")).await
    }

    /// What each ref was before any push changed it.
    pub fn baseline(&self) -> RefMap {
        let settled = |(name, values): (&String, &Vec<String>)| match &values[..] {
            [only] => Some((name.clone(), only.clone())),
            _ => None,
        };
        self.tracked
            .as_ref()
            .map_or_else(|| self.before_pushes.clone(), |tracked| tracked.iter().filter_map(settled).collect())
    }

    /// Notes updates that are about to be made.
    pub fn note(&mut self, updates: &[RefUpdate], track: bool) {
        let keeping: HashSet<_> =
            updates.iter().filter(|update| update.keep).map(|update| (&update.name, update.old.as_ref())).collect();
        self.kept.retain(|tip| !keeping.contains(&(&tip.name, Some(&tip.id))));
        for update in updates {
            if let Some((tracked, new)) = self.tracked.as_mut().filter(|_| track).zip(update.new.clone()) {
                let values = tracked.entry(update.name.clone()).or_default();
                values.extend(update.old.is_none().then(|| ABSENT.to_owned()));
                values.push(new);
            }
            if let Some(id) = update.old.clone().filter(|_| update.keep) {
                self.kept.push(KeptTip {
                    name: update.name.clone(),
                    id,
                    replaced_by: update.new.clone(),
                    kept_at: Time::now(),
                });
            }
        }
    }

    /// Drops the tips kept before `limit`, and returns their ids.
    pub fn expire(&mut self, limit: Time) -> Vec<String> {
        self.kept.extract_if(.., |tip| tip.kept_at < limit).map(|tip| tip.id).collect()
    }
}
