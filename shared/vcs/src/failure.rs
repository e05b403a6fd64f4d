//! Reads what `git` and `hg` write to standard error.

use std::io;
use std::time::Duration;

use repoyard_base::Error;
use repoyard_base::scratch::Workspace;
use repoyard_base::text::{format_duration, shorten};

/// How a program ended.
pub(super) struct Exit {
    pub name: String,
    pub is_success: bool,
    /// The end of what it wrote to standard error, without progress lines.
    pub errors: String,
}

pub(super) fn parse_progress(line: &[u8]) -> Option<(&'static str, Option<i64>)> {
    let line = std::str::from_utf8(line).ok()?;
    let (step, rest) = line.trim_start_matches("remote: ").split_once(": ")?;
    let phase = match step {
        "Enumerating objects" | "Counting objects" | "Compressing objects" => "waiting for the upstream",
        "Receiving objects" | "Unpacking objects" => "receiving",
        "Resolving deltas" | "Checking connectivity" => "indexing",
        "Receiving large files" => crate::large::RECEIVING,
        "Sending large files" => crate::large::SENDING,
        _ => return None,
    };
    Some((
        phase,
        rest.split_once('%')
            .and_then(|(percent, _)| percent.trim().parse().ok())
            .filter(|percent| (0..=100).contains(percent)),
    ))
}

pub(super) fn last_words(errors: &str) -> String {
    let is_news = |line: &&str| !line.is_empty() && !line.starts_with("hint:");
    let lines: Vec<_> = errors.split(['\n', '\r']).map(str::trim).filter(is_news).collect();
    let last = lines[lines.len().saturating_sub(4)..]
        .iter()
        .map(|line| line.trim_start_matches("fatal: ").trim_start_matches("abort: "));
    shorten(&last.collect::<Vec<_>>().join("; ").replace(char::is_control, ""), 600)
}

/// What a program that checks a repository had to say, if it failed.
pub(super) fn findings(output: &[u8], exit: &Exit) -> Vec<String> {
    if exit.is_success {
        return Vec::new();
    }
    let said = format!("{}\n{}\n`{}` failed", String::from_utf8_lossy(output), exit.errors, exit.name);
    said.lines().map(str::trim).filter(|line| !line.is_empty()).map(|line| shorten(line, 300)).collect()
}

pub(super) fn full_disk(exit: &Exit) -> Option<Error> {
    let signs = ["No space left on device", "Disk quota exceeded", "Out of diskspace", "File too large"];
    // As a whole clause, so that a name which has these words in it does not count.
    let says_so = |line: &str| line.split([':', '.']).any(|part| signs.contains(&part.trim()));
    let is_full = exit.errors.lines().any(|line| !line.starts_with("remote:") && says_so(line));
    let source = || io::Error::new(io::ErrorKind::StorageFull, "no space left on the disk");
    is_full.then(|| Error::Io { doing: "write to the repository root".to_owned(), source: source() })
}

/// The error of a program that worked on our own disk.
pub(super) fn local(workspace: &dyn Workspace, exit: &Exit) -> Error {
    full_disk(exit).unwrap_or_else(|| {
        Error::Vcs(format!("`{}` failed: {}", exit.name, last_words(&workspace.hide_root(&exit.errors))))
    })
}

pub(super) fn stalled(limit: Duration) -> Error {
    Error::Upstream {
        message: format!("the upstream stalled: timed out after {} without progress", format_duration(limit)),
        passing: true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_lines_give_a_phase() {
        assert_eq!(
            parse_progress(b"Receiving objects:  42% (42/100), 1 MiB | 1 MiB/s\r"),
            Some(("receiving", Some(42)))
        );
        assert_eq!(
            parse_progress(b"remote: Enumerating objects: 5, done.\n"),
            Some(("waiting for the upstream", None))
        );
        assert_eq!(parse_progress(b"fatal: early EOF\n"), None);
    }
}
