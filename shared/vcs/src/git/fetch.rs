//! Fetching from a source into staging.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;

use repoyard_base::{IoContext, Result};

use super::{Git, layout, refs};
use crate::command::Command;
use crate::glance::{self, Question};
use crate::upstream::Checked;
use crate::{Incoming, Source, Transfer};

const FOLDER: &str = "incoming.git";
const REFS: Question = Question {
    suffix: "/info/refs?service=git-upload-pack",
    client: "git/2.0",
    content_type: "application/x-git-upload-pack-advertisement",
};

impl Git {
    pub(super) async fn fetch_missing(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        transfer.progress.set("contacting the upstream", None);
        let ours: BTreeSet<_> = self.read(|_, repository| refs::movable(repository)).await?.into_values().collect();
        let glimpse = if ours.is_empty() { None } else { glance::ask(transfer, &REFS).await? };
        let mut incoming = match glimpse.as_deref().and_then(smart_reply_as_listing) {
            Some(listing) => parse_listing(&listing),
            None => {
                // Version 0 lists the refs in its first reply.
                let list = self.neutral_command("ls-remote").await?.flag("--symref").config("protocol.version", 0);
                parse_listing(&reach(list, transfer).output_of(transfer).await?)
            }
        };
        // Only what our own refs point at is known to have its whole history.
        if incoming.refs.values().all(|id| ours.contains(id)) {
            return Ok(incoming);
        }

        let scratch = self.tools.0.workspace.scratch().await?;
        let quarantine = Self { tools: self.tools.clone(), path: scratch.path(FOLDER) };
        let objects = self.path.join("objects");
        quarantine
            .files("write to staging", move |path| {
                layout::init(path)?;
                fs::write(path.join("objects/info/alternates"), [objects.as_os_str().as_bytes(), b"\n"].concat())?;
                // These tell the source what we have.
                fs::write(
                    path.join("packed-refs"),
                    ours.iter().map(|id| format!("{id} refs/ours/{id}\n")).collect::<String>(),
                )
            })
            .await?;
        let fetch = quarantine.command("fetch").flags(&[
            "--progress",
            "--no-tags",
            "--no-write-fetch-head",
            "--no-recurse-submodules",
            "--update-head-ok",
        ]);
        let fetch = fetch.config("fetch.unpackLimit", 1).config("core.fsync", "objects,derived-metadata");
        reach(fetch, transfer)
            .operand("+refs/heads/*:refs/heads/*")
            .operand("+refs/tags/*:refs/tags/*")
            .output_of(transfer)
            .await?;
        // The source may have moved on since it was listed.
        incoming.refs = quarantine.read(|_, repository| refs::movable(repository)).await?;
        Ok(Incoming { is_empty: incoming.refs.is_empty(), data: Some(scratch), ..incoming })
    }

    /// Moves fetched objects in. A pull that is repeated finds them there and changes nothing.
    pub(super) async fn import(&self, incoming: &Incoming) -> Result<()> {
        let Some(quarantine) = incoming.data.as_ref().map(|scratch| scratch.path(FOLDER)) else { return Ok(()) };
        let path = self.path.clone();
        repoyard_base::blocking(move || {
            layout::import_objects(&quarantine, &path).map(drop).doing("store the fetched objects")
        })
        .await
    }
}

/// Makes the source the command's first operand, reachable only at the address that was checked.
fn reach(command: Command, transfer: Transfer) -> Command {
    let (command, operand): (_, OsString) = match transfer.source {
        Source::Local(path) => (command.env("GIT_ALLOW_PROTOCOL", "file"), path.into()),
        Source::Remote(checked) => {
            let (command, url) = reach_remote(command, checked, transfer);
            (command, url.into())
        }
    };
    command.watched(transfer.progress, transfer.watchdog_limit()).operand(operand)
}

fn reach_remote(command: Command, checked: &Checked, transfer: Transfer) -> (Command, String) {
    let upstream = &checked.upstream;
    let mut url = checked.upstream.plain_url();
    let mut command = command.env("GIT_ALLOW_PROTOCOL", url.scheme());
    match url.scheme() {
        "ssh" => command = command.env("GIT_SSH_COMMAND", checked.ssh_command()).env("GIT_SSH_VARIANT", "ssh"),
        "git" => {
            let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
            command = command.env("GIT_OVERRIDE_VIRTUAL_HOST", format!("{}{port}", upstream.host()));
            url.set_ip_host(checked.first_address()).ok();
        }
        _ => {
            command = command.config("http.followRedirects", "false").config("http.lowSpeedLimit", 1);
            command = command.config("http.lowSpeedTime", transfer.stall_limit.as_secs());
            if url.domain().is_some() {
                let spell =
                    |address: &IpAddr| if address.is_ipv6() { format!("[{address}]") } else { address.to_string() };
                let addresses = checked.addresses.iter().map(spell).collect::<Vec<_>>().join(",");
                command = command
                    .config("http.curloptResolve", format!("{}:{}:{addresses}", upstream.host(), upstream.port()));
            }
            if let Some(token) = upstream.basic_token() {
                command = command.config("http.extraHeader", format!("Authorization: Basic {}", token.expose()));
            }
        }
    }
    (command, upstream.scp_style().unwrap_or_else(|| url.into()))
}

/// Turns smart HTTP's advertisement into what `ls-remote --symref` prints. `None` unless it is whole and plain.
fn smart_reply_as_listing(mut reply: &[u8]) -> Option<Vec<u8>> {
    let mut listing = Vec::new();
    let mut flushes = 0;
    while let Some((length, rest)) = reply.split_at_checked(4) {
        let length = usize::from_str_radix(std::str::from_utf8(length).ok()?, 16).ok()?;
        let packet;
        (packet, reply) = rest.split_at_checked(if length == 0 { 0 } else { length.checked_sub(4)? })?;
        flushes += usize::from(length == 0);
        if flushes == 1 && length > 0 {
            let mut halves = packet.trim_ascii_end().split(|&byte| byte == 0);
            let (id, name) = halves.next()?.split_at_checked(40).filter(|(_, name)| name.starts_with(b" "))?;
            listing.extend([id, b"\t", &name[1..], b"\n"].concat());
            let head = halves
                .flat_map(|abilities| abilities.split(|&byte| byte == b' '))
                .find_map(|one| one.strip_prefix(b"symref=HEAD:"));
            listing.extend(head.map(|head| [b"ref: ", head, b"\tHEAD\n"].concat()).unwrap_or_default());
        }
    }
    // A list that was cut short would read as deleted branches.
    (flushes == 2 && reply.is_empty()).then_some(listing)
}

fn parse_listing(listing: &[u8]) -> Incoming {
    let mut incoming = Incoming::default();
    for line in listing.split(|&byte| byte == b'\n').map(refs::escape) {
        match line.split_once('\t') {
            Some((target, "HEAD")) if target.starts_with("ref: ") => {
                incoming.default_branch = Some(target["ref: ".len()..].to_owned())
            }
            Some((id, name))
                if refs::is_movable(name.as_bytes())
                    && is_valid(name)
                    && id.bytes().all(|byte| byte.is_ascii_hexdigit()) =>
            {
                incoming.refs.insert(name.to_owned(), id.to_owned());
            }
            _ => {}
        }
    }
    Incoming { is_empty: incoming.refs.is_empty(), ..incoming }
}

fn is_valid(escaped_name: &str) -> bool {
    git2::Reference::is_valid_name(&String::from_utf8_lossy(&refs::unescape(escaped_name)).replace('\0', "~"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertisement_counts_only_if_it_is_whole() {
        let packet = |text: String| format!("{:04x}{text}", text.len() + 4);
        let id = "a".repeat(40);
        let refs = [format!("{id} HEAD\0ofs-delta symref=HEAD:refs/heads/b\n"), format!("{id} refs/heads/b\n")]
            .map(packet)
            .concat();
        let reply = format!("001e# service=git-upload-pack\n0000{refs}0000").into_bytes();
        let incoming = parse_listing(&smart_reply_as_listing(&reply).unwrap());
        assert_eq!((incoming.refs.len(), incoming.default_branch.as_deref()), (1, Some("refs/heads/b")));
        assert!((0..reply.len()).all(|end| smart_reply_as_listing(&reply[..end]).is_none()));
    }

    #[test]
    fn only_branches_and_tags_are_taken() {
        let id = "a".repeat(40);
        let names =
            ["HEAD", "refs/heads/main", "refs/tags/v1", "refs/tags/v1^{}", "refs/pull/1/head", "refs/heads/../x"];
        let listing =
            names.iter().fold("ref: refs/heads/main\tHEAD\n".to_owned(), |text, name| format!("{text}{id}\t{name}\n"));
        let incoming = parse_listing(listing.as_bytes());
        assert_eq!(incoming.refs.keys().collect::<Vec<_>>(), ["refs/heads/main", "refs/tags/v1"]);
        assert_eq!(incoming.default_branch.as_deref(), Some("refs/heads/main"));
    }
}
