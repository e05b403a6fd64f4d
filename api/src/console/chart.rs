//! The geometry of a bar chart, which `chart.html` draws as SVG.

use std::collections::BTreeMap;
use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_domain::jobs::overview::Bucket;

const WEEK: Duration = Duration::from_secs(7 * 86_400);
const WEEKS_SHOWN: u32 = 52;

pub struct Chart {
    pub title: String,
    pub bars: Vec<Bar>,
    /// The value at the top of the chart.
    pub most: i64,
    pub from: String,
    pub to: String,
}

/// `bad` is stacked on `good`.
pub struct Bar {
    pub label: String,
    pub good: i64,
    pub bad: i64,
}

impl Chart {
    fn new(title: &str, bars: Vec<Bar>, from: String, to: String) -> Self {
        Self {
            title: title.to_owned(),
            most: bars.iter().map(|bar| bar.good + bar.bad).max().unwrap_or(0).max(1),
            bars,
            from,
            to,
        }
    }

    /// The year up to the latest commit.
    pub fn of_commits(by_week: &BTreeMap<String, u64>) -> Self {
        let last = by_week.keys().last().and_then(|monday| Time::parse(monday).ok()).unwrap_or_default();
        let monday = |weeks_back: u32| (last - WEEK * weeks_back).format("%Y-%m-%d");
        let bar = |week: String| {
            let commits = by_week.get(&week).map_or(0, |count| *count as i64);
            Bar { label: format!("Week of {week}: {commits}"), good: commits, bad: 0 }
        };
        Self::new(
            "Commits per week",
            (0..WEEKS_SHOWN).rev().map(monday).map(bar).collect(),
            monday(WEEKS_SHOWN - 1),
            monday(0),
        )
    }

    /// The queue's depth, and the jobs that finished.
    pub fn of_queue(history: &[Bucket]) -> [Self; 2] {
        let at = |bucket: &Bucket| bucket.start.format("%H:%M");
        let from = history.first().map(|first| format!("{} UTC", at(first))).unwrap_or_default();
        let depth = |bucket: &Bucket| Bar {
            label: format!("{}: {} waiting", at(bucket), bucket.depth),
            good: bucket.depth,
            bad: 0,
        };
        let ended = |bucket: &Bucket| Bar {
            label: format!("{}: {} succeeded, {} failed", at(bucket), bucket.succeeded, bucket.failed),
            good: bucket.succeeded,
            bad: bucket.failed,
        };
        [
            Self::new("Jobs waiting", history.iter().map(depth).collect(), from.clone(), "now".to_owned()),
            Self::new("Jobs finished, failures in red", history.iter().map(ended).collect(), from, "now".to_owned()),
        ]
    }
}
