//! Tells why a transfer failed, and so whether to try again.
//!
//! The status of an HTTP reply decides if there is one. Otherwise only the start of the program's own sentences counts,
//! where neither the address nor anything that users wrote can stand.

/// The last HTTP reply that the program got.
pub(super) struct Reply {
    pub status: u16,
    location: Option<String>,
}

impl Reply {
    /// Reads a trace in the form of Git's `GIT_TRACE_CURL`.
    pub fn last_in(trace: &[u8]) -> Option<Self> {
        let mut last = None;
        for header in String::from_utf8_lossy(trace).lines().filter_map(|line| line.strip_prefix("<= Recv header: ")) {
            match (header.strip_prefix("HTTP/"), header.split_once(':'), &mut last) {
                (Some(line), ..) => {
                    last = line.split(' ').nth(1)?.parse().ok().map(|status| Self { status, location: None })
                }
                (_, Some((name, value)), Some(reply)) if name.eq_ignore_ascii_case("location") => {
                    reply.location = Some(value.trim().to_owned()).filter(|value| !value.is_empty());
                }
                _ => {}
            }
        }
        last
    }

    pub fn redirect(&self) -> Option<&str> {
        self.location.as_deref().filter(|_| matches!(self.status, 301..=303 | 307 | 308))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Status(u16),
    Stalled,
    Untrusted,
    KeyRefused,
    HostKeyChanged,
    /// Such as a missing or unrelated repository.
    Lasting,
    /// Such as a connection that was refused or cut.
    Other,
}

impl Cause {
    pub fn may_pass(self) -> bool {
        matches!(self, Self::Status(408 | 425 | 429 | 500..) | Self::Stalled | Self::Other)
    }
}

/// How sentences start, in lower case. The first that is found decides.
const SIGNS: [(&str, Cause); 27] = [
    ("operation too slow", Cause::Stalled),
    ("the read operation timed out", Cause::Stalled),
    ("timed out", Cause::Stalled),
    ("ssl certificate problem", Cause::Untrusted),
    ("ssl certificate openssl verify", Cause::Untrusted),
    ("server certificate verification failed", Cause::Untrusted),
    ("server verification failed", Cause::Untrusted),
    ("ssl: no alternative certificate", Cause::Untrusted),
    ("ssl: certificate subject name", Cause::Untrusted),
    ("[ssl: certificate_verify_failed]", Cause::Untrusted),
    ("certificate error: ", Cause::Untrusted),
    ("host key verification failed", Cause::HostKeyChanged),
    ("permission denied (", Cause::KeyRefused),
    ("ssh: connect to host", Cause::Other),
    ("kex_exchange_identification: ", Cause::Other),
    ("connection closed by", Cause::Other),
    ("connection reset by", Cause::Other),
    ("does not appear to be a", Cause::Lasting),
    ("is this a git repository", Cause::Lasting),
    ("could not determine hash algorithm", Cause::Lasting),
    ("access denied or repository not exported", Cause::Lasting),
    ("repository not exported", Cause::Lasting),
    ("no such repository", Cause::Lasting),
    ("repository not found", Cause::Lasting),
    ("repository is unrelated", Cause::Lasting),
    ("mismatched algorithms", Cause::Lasting),
    ("no suitable response from remote hg", Cause::Lasting),
];

pub(super) fn judge(status: Option<u16>, errors: &str, is_ssh: bool) -> Cause {
    if let Some(status @ 300..) = status {
        return Cause::Status(status);
    }
    // Mercurial puts this before what `ssh` says; otherwise it is the upstream's, which may say anything.
    let own = errors.lines().filter_map(|line| match line.strip_prefix("remote: ") {
        Some(rest) => is_ssh.then_some(rest),
        None => Some(line),
    });
    let sentences: Vec<_> = own.flat_map(starts).collect();
    let found = SIGNS.iter().find(|(sign, _)| sentences.iter().any(|sentence| sentence.starts_with(sign)));
    found.map_or(Cause::Other, |(_, cause)| *cause)
}

/// The places in a line where the program's own sentence can start: after its leads, and after the address.
fn starts(line: &str) -> Vec<String> {
    let line = line.trim().to_lowercase();
    let mut rest = line.as_str();
    while let Some(shorter) =
        ["fatal: ", "abort: ", "remote error: ", "error: "].iter().find_map(|lead| rest.strip_prefix(lead))
    {
        rest = shorter;
    }
    let after_address = match rest.strip_prefix("unable to access '") {
        // A URL has no space.
        Some(quoted) => quoted.split_once("': "),
        // A path may, but nothing of ours comes after the sentence.
        None if rest.starts_with('\'') => rest.rsplit_once("' "),
        None => rest
            .split_once(' ')
            .filter(|(word, _)| word.contains(['@', '.', '/']) || rest.contains(" certificate error: ")),
    };
    let after_address = after_address.map(|(_, sentence)| sentence.trim_start_matches("not valid: "));
    [Some(rest), after_address].into_iter().flatten().map(str::to_owned).collect()
}

pub(super) fn meaning(status: u16) -> String {
    match status {
        401 | 403 => format!("the upstream refused the credentials, or needs some (HTTP {status})"),
        404 | 410 => format!("the repository was not found at the upstream (HTTP {status})"),
        407 => "the proxy refused the credentials in `upstream_proxy`, or needs some (HTTP 407)".to_owned(),
        _ => format!("the upstream answered HTTP {status}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CASES: [(&str, Cause); 13] = [
        (
            "fatal: unable to access 'https://HOST/PATH/': Failed to connect to HOST port 443: Connection refused",
            Cause::Other,
        ),
        ("fatal: unable to access 'https://HOST/PATH/': Operation too slow. Less than 1 bytes/sec", Cause::Stalled),
        (
            "fatal: unable to access 'https://HOST/PATH/': server certificate verification failed. CAfile: none",
            Cause::Untrusted,
        ),
        ("fatal: unable to connect to HOST:\nHOST[0: 127.0.0.1]: errno=Connection refused", Cause::Other),
        ("remote: TEXT\nfatal: early EOF", Cause::Other),
        ("fatal: remote error: access denied or repository not exported: /TEXT", Cause::Lasting),
        ("fatal: '/TEXT' does not appear to be a git repository", Cause::Lasting),
        ("fatal: https://HOST/PATH/info/refs not valid: is this a git repository?", Cause::Lasting),
        ("git@HOST: Permission denied (publickey).\nfatal: Could not read from remote repository.", Cause::KeyRefused),
        ("abort: error: Connection refused", Cause::Other),
        ("abort: error: timed out\n", Cause::Stalled),
        ("abort: 'https://HOST/PATH' does not appear to be an hg repository:", Cause::Lasting),
        ("abort: HOST certificate error: certificate is for other", Cause::Untrusted),
    ];

    #[test]
    fn words_in_the_address_or_from_the_upstream_decide_nothing() {
        for (sign, _) in SIGNS.into_iter().chain([("certificate", Cause::Other), ("returned error: 503", Cause::Other)])
        {
            let host: String = sign.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
            for (template, cause) in CASES {
                let errors =
                    template.replace("HOST", &host).replace("PATH", &sign.replace(' ', "%20")).replace("TEXT", sign);
                assert_eq!(judge(Some(200), &errors, false), cause, "{errors}");
            }
        }
    }

    #[test]
    fn an_ssh_server_that_is_down_is_tried_again() {
        let gave_up = "abort: no suitable response from remote hg";
        let refused = format!("remote: ssh: connect to host h port 22: Connection refused\n{gave_up}");
        assert_eq!([judge(None, &refused, true), judge(None, gave_up, true)], [Cause::Other, Cause::Lasting]);
    }

    #[test]
    fn the_last_reply_counts() {
        let trace = "<= Recv header: HTTP/1.1 200 Connection established\n<= Recv header: HTTP/2 301\n<= Recv header: location: /new\n";
        assert_eq!(Reply::last_in(trace.as_bytes()).unwrap().redirect(), Some("/new"));
        assert_eq!(Reply::last_in(format!("{trace}<= Recv header: HTTP/2 404\n").as_bytes()).unwrap().redirect(), None);
    }
}
