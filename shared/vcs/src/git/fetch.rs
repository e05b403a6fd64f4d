//! Fetching from a source into staging: its refs are listed, and what we lack of them is fetched by hash.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::fs;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use git2::Oid;
use repoyard_base::{Error, IoContext, Result, blocking, files};

use super::listing::Listing;
use super::{Git, layout, refs};
use crate::command::Command;
use crate::remote::{Contact, Question, Refused, glance};
use crate::{Checked, Incoming, Input, RefMap, Source, Storing, Transfer};

pub(super) const FOLDER: &str = "incoming.git";
const REFS: Question = Question {
    suffix: "/info/refs?service=git-upload-pack",
    client: "git/2.0",
    content_type: "application/x-git-upload-pack-advertisement",
};
/// What Git says when the source cannot deliver something that was asked for.
const DAMAGE: [&str; 7] = [
    "not our ref",
    "bad object",
    "repository corruption",
    "did not send all necessary objects",
    "Unable to find",
    "with nonexistent object",
    "null OID",
];
/// Enough to single out one broken ref among a million.
const MOST_FETCHES: usize = 45;

impl Git {
    pub(super) async fn fetch_missing(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        transfer.progress.set("contacting the upstream", None);
        let mut ours = self.read(refs::movable).await?;
        if let Some(Listing { refs, default_branch }) = self.unchanged_listing(transfer, &ours.sound).await {
            return Ok(Incoming { refs, default_branch, is_unchanged: true, ..Incoming::default() });
        }

        let mut contact = Contact::open(&self.tools, transfer).await?;
        let quarantine = Self { tools: self.tools.clone(), path: contact.path(FOLDER) };
        quarantine.init_quarantine(&self.path).await?;
        let mut listing = quarantine.list(&mut contact).await?;
        let is_cloned = ours.sound.is_empty() && !listing.refs.is_empty() && transfer.source.remote().is_some();
        if is_cloned {
            ours.sound = quarantine.clone_all(&mut contact, &self.path).await?;
        }
        // Only what refs point at is known to have its whole history.
        let wanted: BTreeSet<_> = lacking(&ours.sound, &listing.refs).cloned().collect();
        let mut broken_at_source = Vec::new();
        if !wanted.is_empty() {
            let wants_tags = listing.refs.iter().any(|(name, id)| name.starts_with(refs::TAGS) && wanted.contains(id));
            quarantine.announce(&ours.sound, wants_tags).await?;
            let lost = quarantine.fetch_sound(&mut contact, &listing, wanted.iter().cloned().collect()).await?;
            broken_at_source.extend(listing.refs.extract_if(.., |_, id| lost.contains(id)).map(|(name, _)| name));
            quarantine.require_present(wanted.difference(&lost).cloned().collect()).await?;
        }
        Ok(Incoming {
            is_empty: listing.refs.is_empty(),
            refs: listing.refs,
            default_branch: listing.default_branch,
            has_changesets: is_cloned || wanted.len() > broken_at_source.len(),
            broken_at_source,
            broken_here: ours.broken,
            scratch: (is_cloned || !wanted.is_empty()).then(|| contact.into_scratch()),
            ..Incoming::default()
        })
    }

    /// The source's refs, if one request or a look at the parent's files shows that a pull would change nothing.
    async fn unchanged_listing(&self, transfer: Transfer<'_>, ours: &RefMap) -> Option<Listing> {
        let seen = transfer.last_seen?;
        if !seen.refs.iter().all(|(name, id)| ours.get(name) == Some(id)) {
            return None;
        }
        let listing = match transfer.source {
            Source::Local(path) if !seen.refs.is_empty() || ours.is_empty() => {
                Self { tools: self.tools.clone(), path: path.clone() }.own_listing().await?
            }
            _ if seen.refs.is_empty() => return None,
            _ => Listing::advertised(&glance(&self.tools, transfer, &REFS).await?)?,
        };
        (listing.refs == seen.refs && listing.default_branch == seen.default_branch).then_some(listing)
    }

    /// `None` if anything is amiss, of which Git is the judge.
    async fn own_listing(&self) -> Option<Listing> {
        let found = self.read(refs::movable).await.ok().filter(|found| found.broken.is_empty())?;
        let head = self.files("read the repository", refs::head).await.ok()?;
        Some(Listing { default_branch: head.filter(|name| found.sound.contains_key(name)), refs: found.sound })
    }

    /// Makes this an empty repository that sees the objects of the real one, but none of its config.
    pub(super) async fn init_quarantine(&self, real: &Path) -> Result<()> {
        let real = real.to_owned();
        let init = move |path: &Path| {
            layout::init(path)?;
            layout::copy_shallow(&real, path)?;
            fs::write(
                path.join("objects/info/alternates"),
                [real.join("objects").as_os_str().as_bytes(), b"\n"].concat(),
            )
        };
        self.files("write to staging", init).await
    }

    /// Replaces the quarantine with a clone, and returns that one's refs. A fetch would walk the whole history once more.
    async fn clone_all(&self, contact: &mut Contact<'_>, real: &Path) -> Result<RefMap> {
        self.files("write to staging", files::remove).await?;
        let clone = |contact: &Contact| {
            let clone = Command::git(&self.tools, "clone").flags(&["--bare", "--progress", "--template="]);
            reach(clone.config("core.fsync", "objects,derived-metadata"), contact).operand(&self.path)
        };
        match contact.run(clone).await? {
            Ok(_) => self.movable_refs().await,
            Err(refused) if is_damage(&refused) => self.init_quarantine(real).await.map(|()| RefMap::new()),
            Err(refused) => Err(refused.error),
        }
    }

    async fn list(&self, contact: &mut Contact<'_>) -> Result<Listing> {
        // Version 0 lists the refs in its first reply.
        let list = |contact: &Contact| {
            reach(self.command("ls-remote").flag("--symref").config("protocol.version", 0), contact)
        };
        let listing = Listing::parse(&contact.run(list).await??);
        if listing.refs.values().any(|id| id.len() != 40) {
            let message = "the upstream uses SHA-256, which is not supported".to_owned();
            return Err(Error::Upstream { message, passing: false });
        }
        Ok(listing)
    }

    /// Gives the quarantine refs from which Git tells the source what we have. Each costs time, and tags seldom add to it.
    async fn announce(&self, ours: &RefMap, with_tags: bool) -> Result<()> {
        const FEW: usize = 1000;
        let is_told = |name: &String| with_tags || ours.len() <= FEW || !name.starts_with(refs::TAGS);
        let ids: BTreeSet<_> = ours.iter().filter(|(name, _)| is_told(name)).map(|(_, id)| id).collect();
        let lines: String = ids.iter().map(|id| format!("{id} refs/ours/{id}\n")).collect();
        self.files("write to staging", move |path| fs::write(path.join("packed-refs"), lines)).await
    }

    /// Fetches all of `wanted` that the source can deliver, and returns the rest.
    async fn fetch_sound(
        &self,
        contact: &mut Contact<'_>,
        listing: &Listing,
        mut wanted: Vec<String>,
    ) -> Result<BTreeSet<String>> {
        let mut lost: BTreeSet<_> = wanted.extract_if(.., |id| id.bytes().all(|digit| digit == b'0')).collect();
        let mut batches = vec![wanted];
        let mut first_error = None;
        let mut fetches = 0;
        while let Some(mut batch) = batches.pop() {
            fetches += 1;
            let Err(refused) = self.fetch_ids(contact, &batch).await? else { continue };
            let is_damage = is_damage(&refused);
            let Refused { error, said, .. } = refused;
            // A ref that has moved since it was listed gives the same words.
            if !is_damage || fetches >= MOST_FETCHES || (fetches == 1 && self.list(contact).await? != *listing) {
                return Err(error);
            }
            first_error.get_or_insert(error);
            match batch.iter().position(|id| said.contains(id)).or((batch.len() == 1).then_some(0)) {
                Some(culprit) => drop(lost.insert(batch.remove(culprit))),
                None => batches.push(batch.split_off(batch.len() / 2)),
            }
            batches.push(batch);
        }
        match first_error {
            Some(error) if listing.refs.values().all(|id| lost.contains(id)) => Err(error),
            _ => Ok(lost),
        }
    }

    async fn fetch_ids(&self, contact: &mut Contact<'_>, ids: &[String]) -> Result<Result<(), Refused>> {
        if ids.is_empty() {
            return Ok(Ok(()));
        }
        let lines = Bytes::from(ids.iter().map(|id| format!("{id}\n")).collect::<String>());
        let fetch = |contact: &Contact| {
            let mut fetch = self.command("fetch").flags(&["--progress", "--stdin", "--update-shallow", "--no-tags"]);
            fetch = fetch.flags(&["--no-write-fetch-head", "--no-recurse-submodules", "--no-auto-maintenance"]);
            fetch = fetch.config("fetch.unpackLimit", 1).config("core.fsync", "objects,derived-metadata");
            reach(fetch.input(Input::Bytes(lines.clone())), contact)
        };
        Ok(contact.run(fetch).await?.map(drop))
    }

    /// Git can succeed without having fetched all that it was asked for.
    async fn require_present(&self, ids: Vec<String>) -> Result<()> {
        self.read(move |_, repository| {
            let objects = repository.odb()?;
            match ids.iter().find(|id| !Oid::from_str(id).is_ok_and(|id| objects.exists(id))) {
                Some(id) => Err(Error::Upstream {
                    message: format!("the upstream listed {id} but did not send it"),
                    passing: true,
                }
                .into()),
                None => Ok(()),
            }
        })
        .await
    }

    /// Moves fetched objects in. A pull that is repeated finds them there and changes nothing.
    pub(super) async fn import(&self, incoming: &Incoming) -> Result<()> {
        let Some(quarantine) = incoming.scratch.as_ref().map(|scratch| scratch.path(FOLDER)) else { return Ok(()) };
        let path = self.path.clone();
        let import = move || {
            layout::copy_shallow(&quarantine, &path)?;
            layout::import_objects(&quarantine.join("objects"), &path.join("objects")).map(drop)
        };
        blocking(move || import().doing("store the fetched objects")).await
    }
}

fn is_damage(refused: &Refused) -> bool {
    DAMAGE.iter().any(|sign| refused.said.contains(sign))
}

/// The hashes of `theirs` that none of `ours` has. Most refs are equal on both sides, and need no search.
fn lacking<'a>(ours: &'a RefMap, theirs: &'a RefMap) -> impl Iterator<Item = &'a String> {
    let differing: HashSet<_> =
        theirs.iter().filter(|(name, id)| ours.get(*name) != Some(id)).map(|(_, id)| id).collect();
    let held: HashSet<_> = ours.values().filter(|id| differing.contains(id)).collect();
    differing.into_iter().filter(move |id| !held.contains(id))
}

/// Makes the source the command's operand, reachable only at the addresses that were checked.
pub(super) fn reach(command: Command, contact: &Contact) -> Command {
    let (command, operand): (_, OsString) = match contact.source() {
        Source::Local(path) => (command.env("GIT_ALLOW_PROTOCOL", "file"), path.into()),
        Source::Remote(checked) => {
            let (command, url) = reach_remote(command, checked, contact);
            (command, url.into())
        }
    };
    contact.watch(command).operand(operand)
}

fn reach_remote(command: Command, checked: &Checked, contact: &Contact) -> (Command, String) {
    let upstream = &checked.upstream;
    let mut url = upstream.plain_url();
    let mut command = command.env("GIT_ALLOW_PROTOCOL", url.scheme());
    if let Some(ssh) = contact.ssh_command() {
        command = command.env("GIT_SSH_COMMAND", ssh).env("GIT_SSH_VARIANT", "ssh");
    } else if upstream.is_http() {
        command = reach_http(command, checked, contact);
    } else {
        let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
        command = command.env("GIT_OVERRIDE_VIRTUAL_HOST", format!("{}{port}", upstream.host()));
        url.set_ip_host(checked.first_address()).ok();
    }
    (command, upstream.scp_style().unwrap_or_else(|| url.into()))
}

fn reach_http(mut command: Command, checked: &Checked, contact: &Contact) -> Command {
    let upstream = &checked.upstream;
    command = command.config("http.followRedirects", "false");
    command = command
        .env("GIT_TRACE_CURL", contact.trace_file())
        .env("GIT_TRACE_CURL_NO_DATA", "1")
        .env("GIT_TRACE_BARE", "1");
    command = command.config("http.lowSpeedLimit", 1).config("http.lowSpeedTime", contact.stall_limit().as_secs());
    if let Some(proxy) = &checked.proxy {
        command = command.config("http.proxy", proxy.expose()).config("http.proxyAuthMethod", "basic");
    } else if upstream.plain_url().domain().is_some() {
        let spell = |address: &IpAddr| if address.is_ipv6() { format!("[{address}]") } else { address.to_string() };
        let addresses = checked.addresses.iter().map(spell).collect::<Vec<_>>().join(",");
        command = command.config("http.curloptResolve", format!("{}:{}:{addresses}", upstream.host(), upstream.port()));
    }
    if let Some(authorities) = contact.authorities() {
        command = command.env("GIT_SSL_CAINFO", authorities);
    }
    if let Some(token) = upstream.basic_token() {
        command = command.config("http.extraHeader", format!("Authorization: Basic {}", token.expose()));
    }
    command
}
