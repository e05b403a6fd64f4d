//! Figures about a repository's commits and files.

use std::collections::BTreeMap;

use chrono::Weekday;
use repoyard_base::clock::Time;
use repoyard_base::names;
use serde::{Deserialize, Serialize};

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
