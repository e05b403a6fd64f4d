//! Reads what `git` and `hg` write to standard error.

use std::io;
use std::time::Duration;

use repoyard_base::Error;
use repoyard_base::scratch::Workspace;
use repoyard_base::text::{format_duration, shorten};

use super::{Source, Transfer};

const STALLS: [&str; 2] = ["operation too slow", "the read operation timed out"];
const REFUSED_CREDENTIALS: [&str; 5] = [
    "authentication failed",
    "could not read username",
    "could not read password",
    "authorization failed",
    "authorization required",
];
/// Trying again will not mend these.
const LASTING: [&str; 10] = [
    "does not appear to be",
    "is this a git repository",
    "not found",
    "repository not exported",
    "repository is unrelated",
    "permission denied",
    "host key verification failed",
    "certificate",
    "mismatched algorithms",
    "no suitable response from remote hg",
];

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
        _ => return None,
    };
    Some((
        phase,
        rest.split_once('%')
            .and_then(|(percent, _)| percent.trim().parse().ok())
            .filter(|percent| (0..=100).contains(percent)),
    ))
}

fn last_words(errors: &str) -> String {
    let is_news = |line: &&str| !line.is_empty() && !line.starts_with("hint:");
    let lines: Vec<_> = errors.split(['\n', '\r']).map(str::trim).filter(is_news).collect();
    let last = lines[lines.len().saturating_sub(4)..]
        .iter()
        .map(|line| line.trim_start_matches("fatal: ").trim_start_matches("abort: "));
    shorten(&last.collect::<Vec<_>>().join("; ").replace(char::is_control, ""), 600)
}

fn full_disk(exit: &Exit) -> Option<Error> {
    let signs = ["No space left on device", "Disk quota exceeded", "Out of diskspace", "File too large"];
    let is_full =
        exit.errors.lines().any(|line| !line.starts_with("remote:") && signs.iter().any(|sign| line.contains(sign)));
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

/// The error of a program that talked to the source of a transfer.
pub(super) fn of_transfer(transfer: Transfer, exit: &Exit) -> Error {
    let errors = match transfer.source {
        // The reader of this message may have no right to know the parent's name.
        Source::Local(path) => exit.errors.replace(&*path.to_string_lossy(), "the parent"),
        Source::Remote(checked) => checked.upstream.scrub(&exit.errors),
    };
    full_disk(exit).unwrap_or_else(|| classify(&exit.errors, &last_words(&errors), transfer.stall_limit))
}

fn classify(errors: &str, words: &str, stall_limit: Duration) -> Error {
    let errors = errors.to_lowercase();
    let has = |signs: &[&str]| signs.iter().any(|sign| errors.contains(sign));
    let after = |lead: &str| errors.rsplit_once(lead)?.1.get(..3)?.parse::<u16>().ok();
    let status =
        after("returned error: ").or_else(|| after("http error ")).or(has(&REFUSED_CREDENTIALS).then_some(401));
    let status = status.or((has(&["fatal: repository 'http"]) && has(&["' not found"])).then_some(404));
    match status {
        _ if has(&STALLS) || errors.trim_end().ends_with(": timed out") => stalled(stall_limit),
        Some(status) => of_status(status, words),
        None => Error::Upstream { message: format!("the transfer failed: {words}"), passing: !has(&LASTING) },
    }
}

/// The error of an upstream that answered with an HTTP status, and perhaps some words.
pub(super) fn of_status(status: u16, said: &str) -> Error {
    let cause = match status {
        401 | 403 => format!("the upstream refused the credentials, or needs some (HTTP {status})"),
        404 | 410 => format!("the repository was not found at the upstream (HTTP {status})"),
        300..=399 => {
            format!("the upstream redirects (HTTP {status}), which is not followed; set `clone_uri` to the new address")
        }
        _ => format!("the upstream answered HTTP {status}"),
    };
    let words = last_words(said);
    let message = if words.is_empty() { cause } else { format!("{cause}: {words}") };
    Error::Upstream { message, passing: matches!(status, 408 | 425 | 429 | 500..) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_errors_that_may_pass_are_retried() {
        let cases = [
            ("fatal: unable to access 'http://h/r/': The requested URL returned error: 503", "HTTP 503", true),
            ("fatal: repository 'http://h/r/' not found", "HTTP 404", false),
            ("fatal: could not read Username for 'http://h': terminal prompts disabled", "HTTP 401", false),
            ("abort: HTTP Error 404: Not Found", "HTTP 404", false),
            ("abort: HTTP Error 301: Moved Permanently", "redirects", false),
            ("abort: error: Connection refused", "transfer failed", true),
            ("abort: error: timed out\n", "stalled", true),
            ("abort: repository is unrelated", "unrelated", false),
        ];
        for (errors, expected, is_passing) in cases {
            let error = classify(errors, &last_words(errors), Duration::from_secs(1));
            assert!(
                error.to_string().contains(expected) && error.is_passing() == is_passing,
                "{errors} gave {error:?}"
            );
        }
    }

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
