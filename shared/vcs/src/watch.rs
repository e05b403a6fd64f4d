//! Tells from `/proc` when a process group is getting nowhere.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use repoyard_base::blocking;
use tokio::time::{Instant, sleep};

const FROZEN_POLL: Duration = Duration::from_secs(3);

struct Member {
    folder: PathBuf,
    is_stopped: bool,
}

fn members(group: u32) -> impl Iterator<Item = Member> {
    let read = move |entry: fs::DirEntry| {
        let folder = entry.path();
        let status = fs::read_to_string(folder.join("stat")).ok()?;
        let mut fields = status.rsplit_once(") ")?.1.split(' ');
        let is_stopped = fields.next()? == "T";
        (fields.nth(1)?.parse() == Ok(group)).then_some(Member { folder, is_stopped })
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read)
}

/// Completes once no process of the group has read or written a byte for `limit`.
pub(super) async fn stalled(group: u32, limit: Duration) {
    let mut last = None;
    let mut since = Instant::now();
    while since.elapsed() < limit {
        sleep(limit / 4).await;
        // Where the counters cannot be read, only the program's own timeouts apply.
        let now = blocking(move || Ok(traffic(group))).await.ok().flatten();
        if now.is_none() || now != last {
            last = now;
            since = Instant::now();
        }
    }
}

fn traffic(group: u32) -> Option<u64> {
    let bytes_of = |member: Member| {
        let counters = fs::read_to_string(member.folder.join("io")).ok()?;
        counters.lines().take(2).map(|line| line.split_once(": ")?.1.parse::<u64>().ok()).sum::<Option<u64>>()
    };
    members(group).filter_map(bytes_of).reduce(u64::wrapping_add)
}

/// Completes once a process of the group has been seen stopped twice in a row.
pub(super) async fn frozen(group: u32) {
    let mut sightings = 0;
    while sightings < 2 {
        sleep(FROZEN_POLL).await;
        let is_stopped = blocking(move || Ok(members(group).any(|member| member.is_stopped))).await;
        sightings = if is_stopped.unwrap_or(false) { sightings + 1 } else { 0 };
    }
}
