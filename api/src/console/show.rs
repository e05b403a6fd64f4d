//! Small formatters for the templates.

use repoyard_vcs::split_author;
use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_domain::jobs::Job;

pub use crate::http::url::encode_path as path;

pub fn length(duration: Duration) -> String {
    match duration.as_secs() {
        0 => format!("{} ms", duration.as_millis()),
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", (seconds + 43_200) / 86_400),
    }
}

pub fn relative(time: Time) -> String {
    let now = Time::now();
    match (now.since(time), time.since(now)) {
        (past, _) if past.as_secs() > 60 * 86_400 => time.format("%Y-%m-%d"),
        (past, _) if past.as_secs() >= 60 => format!("{} ago", length(past)),
        (_, ahead) if ahead.as_secs() >= 1 => format!("in {}", length(ahead)),
        _ => "just now".to_owned(),
    }
}

/// An author without the address, unless that is all there is.
pub fn person(author: &str) -> &str {
    Some(split_author(author).0).filter(|name| !name.is_empty()).unwrap_or(author)
}

pub fn took(job: &Job) -> String {
    job.started_at.map(|start| length(job.finished_at.unwrap_or_else(Time::now).since(start))).unwrap_or_default()
}

pub fn bytes(count: u64) -> String {
    match count {
        ..1000 => format!("{count} B"),
        1000..1_000_000 => format!("{:.1} kB", count as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.1} MB", count as f64 / 1e6),
        _ => format!("{:.1} GB", count as f64 / 1e9),
    }
}

pub fn count(number: impl ToString, one: &str, many: &str) -> String {
    let number = number.to_string();
    format!("{number} {}", if number == "1" { one } else { many })
}
