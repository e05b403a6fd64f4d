//! Statistics that a worker keeps for repositories with `enable_statistics`.

use std::collections::BTreeMap;

use chrono::Weekday;
use serde::{Deserialize, Serialize};

use super::{Repo, RepoId};
use crate::access::Actor;
use crate::clock::Time;
use crate::db::Json;
use crate::jobs::{self, Work};
use crate::{Result, Session, names};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    /// The changeset whose files were measured.
    pub revision: Option<String>,
    /// Commits by author, then by the Monday of their week.
    pub commits: BTreeMap<String, BTreeMap<String, u64>>,
    /// By lower-case extension; files without one are under the empty text.
    pub bytes: BTreeMap<String, u64>,
}

impl Stats {
    pub fn count_commit(&mut self, author: String, date: Time) {
        let day = date.datetime().date_naive();
        let monday = day.week(Weekday::Mon).checked_first_day().unwrap_or(day);
        *self.commits.entry(author).or_default().entry(monday.to_string()).or_default() += 1;
    }

    pub fn by_author(&self) -> BTreeMap<String, u64> {
        self.commits.iter().map(|(author, weeks)| (author.clone(), weeks.values().sum())).collect()
    }

    pub fn by_week(&self) -> BTreeMap<String, u64> {
        let mut total = BTreeMap::new();
        for (week, count) in self.commits.values().flatten() {
            *total.entry(week.clone()).or_default() += count;
        }
        total
    }

    pub fn count_file(&mut self, path: &str, size: u64) {
        let extension =
            names::leaf(path).trim_start_matches('.').rsplit_once('.').map_or("", |(_, extension)| extension);
        *self.bytes.entry(extension.to_lowercase()).or_default() += size;
    }
}

pub(crate) async fn request(session: &mut Session, repo: &Repo) -> Result<()> {
    jobs::submit(session, &Actor::system(), Work::Stats, Some(repo)).await.map(drop)
}

pub async fn store(session: &mut Session, repo: RepoId, stats: &Stats) -> Result<()> {
    let upsert = "INSERT INTO repo_stats (repo_id, stats, updated_at) VALUES ($1, $2, $3) \
        ON CONFLICT (repo_id) DO UPDATE SET stats = $2, updated_at = $3";
    session.begin().await?;
    session.record(upsert, params![repo, serde_json::to_string(stats)?, Time::now()]).await.map(drop)
}

/// The latest statistics and their time, if a worker has made any.
pub async fn load(session: &mut Session, repo: RepoId) -> Result<Option<(Stats, Time)>> {
    let found = session.optional("SELECT stats, updated_at FROM repo_stats WHERE repo_id = $1", params![repo]).await?;
    Ok(found.map(|(Json(stats), time)| (stats, time)))
}
