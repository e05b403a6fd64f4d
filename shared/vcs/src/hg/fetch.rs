//! Fetching from a source into staging.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::net::IpAddr;
use std::path::Path;

use repoyard_base::Result;
use serde::Deserialize;

use super::revlog::Revlog;
use super::{Habits, Hg, large, layout, unspell};
use crate::command::Command;
use crate::remote::{Contact, Question, glance};
use crate::{ChangesetId, Incoming, RefMap, Source, Transfer};

const NAMES_AND_HEADS: Question = Question {
    suffix: "?cmd=batch&cmds=listkeys+namespace%3Dbookmarks%3Blistkeys+namespace%3Dphases%3Blistkeys+namespace%3Dnamespaces%3Bheads+",
    client: "mercurial/proto-1.0",
    content_type: "application/mercurial-0.1",
};

/// A repository with large files lists its heads only under another name.
const NAMES_AND_LARGE_HEADS: Question = Question {
    suffix: "?cmd=batch&cmds=listkeys+namespace%3Dbookmarks%3Blistkeys+namespace%3Dphases%3Blistkeys+namespace%3Dnamespaces%3Blheads+",
    ..NAMES_AND_HEADS
};

/// What `repoyard-fetch` prints.
#[derive(Deserialize)]
struct Listing {
    heads: Vec<String>,
    bookmarks: BTreeMap<String, String>,
    has_changesets: bool,
    large_files: Vec<String>,
    #[serde(flatten)]
    habits: Habits,
}

impl Hg {
    pub(super) async fn fetch_missing(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        transfer.progress.set("contacting the upstream", None);
        if let Some(refs) = self.unchanged_bookmarks(transfer).await? {
            return Ok(Incoming { refs, is_unchanged: true, ..Incoming::default() });
        }
        let mut contact = Contact::open(&self.tools, transfer).await?;
        let fetch = || self.command("repoyard-fetch").flags(if transfer.is_into_draft { &["--directly"] } else { &[] });
        let output = contact.run(|contact| reach(fetch(), contact)).await??;
        let Listing { heads, bookmarks, has_changesets, large_files, habits } = serde_json::from_slice(&output)?;
        let bookmark = |(name, id): (String, String)| {
            let name = Some(unspell(&name)).filter(|name| !name.contains(['\n', '\r', '\0']))?;
            Some((name, ChangesetId::parse(&id)?.to_string()))
        };
        Ok(Incoming {
            refs: bookmarks.into_iter().filter_map(bookmark).collect(),
            is_empty: heads.is_empty(),
            has_changesets,
            scratch: Some(contact.into_scratch()),
            habits: Some(habits),
            pointers: large::parse_pointers(large_files.iter().map(String::as_str)),
            ..Incoming::default()
        })
    }

    /// The source's bookmarks, if one request shows that a pull would change nothing.
    async fn unchanged_bookmarks(&self, transfer: Transfer<'_>) -> Result<Option<RefMap>> {
        let Some(expected) = transfer.last_seen.map(|seen| seen.refs.clone()) else { return Ok(None) };
        if self.directly(|_, _| Some(())).await?.is_none() {
            return Ok(None);
        }
        let has_large_files = self.files("read the repository", layout::has_standins).await?;
        let question = if has_large_files { &NAMES_AND_LARGE_HEADS } else { &NAMES_AND_HEADS };
        let Some(reply) = glance(&self.tools, transfer, question).await else { return Ok(None) };
        let path = self.path.clone();
        self.directly(move |store, changelog| {
            let bookmarks = bookmarks_if_nothing_is_new(&reply, &path, store, &changelog)?;
            (bookmarks == expected && bookmarks == layout::read_bookmarks(&path).ok()?).then_some(bookmarks)
        })
        .await
    }
}

fn bookmarks_if_nothing_is_new(reply: &[u8], path: &Path, store: &Path, changelog: &Revlog) -> Option<RefMap> {
    // A batch separates its results with semicolons, and so escapes them and their kin.
    let unescape = |result: &str| result.replace(":e", "=").replace(":s", ";").replace(":o", ",").replace(":c", ":");
    let results: Vec<_> = std::str::from_utf8(reply).ok()?.split(';').map(unescape).collect();
    let [bookmarks, phases, namespaces, heads] = &results[..] else { return None };
    let mut draft_roots: BTreeSet<_> = keys(phases)?.into_keys().collect();
    let habits = Habits {
        publishes: draft_roots.remove("publishing"),
        exchanges_markers: keys(namespaces)?.contains_key("obsolete"),
    };
    let our_roots: BTreeSet<_> = layout::phase_roots(store).ok()?.into_iter().map(|(_, root)| root).collect();
    let has_same_phases = if habits.publishes { our_roots.is_empty() } else { our_roots == draft_roots };
    let is_known = |head| hex::decode(head).is_ok_and(|node| changelog.find(&node).is_some());
    let has_every_head = heads.strip_suffix('\n')?.split(' ').all(is_known);
    // New markers would not show here.
    (has_every_head && has_same_phases && !habits.exchanges_markers && habits.are_kept_by(path))
        .then(|| keys(bookmarks))?
}

fn keys(listed: &str) -> Option<BTreeMap<String, String>> {
    listed.lines().map(|line| line.split_once('\t').map(|(key, value)| (key.to_owned(), value.to_owned()))).collect()
}

/// A plain path would be taken apart at a `#`.
pub(super) fn local_url(path: &Path) -> OsString {
    url::Url::from_file_path(path).map_or_else(|()| path.into(), |url| url.as_str().into())
}

/// Makes the source the command's operand, reachable only at the addresses that were checked.
pub(super) fn reach(command: Command, contact: &Contact) -> Command {
    let mut command = contact.watch(command).config("ui.interactive", false).env("X_TRACE", contact.trace_file());
    command = command.operand(contact.path(""));
    let checked = match contact.source() {
        Source::Local(path) => return command.operand(local_url(path)),
        Source::Remote(checked) => checked,
    };
    let addresses: Vec<_> = checked.addresses.iter().map(IpAddr::to_string).collect();
    command = command.env("X_ADDRESSES", addresses.join(" ")).config("http.timeout", contact.stall_limit().as_secs());
    if let Some(ssh) = contact.ssh_command() {
        command = command.config("ui.ssh", ssh);
    }
    if let Some(proxy) = &checked.proxy {
        command = command.env("X_PROXY", proxy.expose());
    }
    if let Some(authorities) = contact.authorities() {
        command = command.config("web.cacerts", authorities.display());
    }
    if let Some(token) = checked.upstream.basic_token() {
        command = command.env("X_AUTHORIZATION", format!("Basic {}", token.expose()));
    }
    command.operand(checked.upstream.plain_url().as_str())
}
