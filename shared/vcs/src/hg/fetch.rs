//! Fetching from a source into a bundle in staging.

use std::net::IpAddr;

use repoyard_base::Result;

use super::Hg;
use crate::command::Command;
use crate::glance::{self, Question};
use crate::{ChangesetId, Incoming, Source, Transfer, failure};

pub(super) const BUNDLE: &str = "incoming.hg";

const NAMES_AND_HEADS: Question = Question {
    suffix: "?cmd=batch&cmds=listkeys+namespace%3Dbookmarks%3Blistkeys+namespace%3Dphases%3Bheads+",
    client: "mercurial/proto-1.0",
    content_type: "application/mercurial-0.1",
};

impl Hg {
    /// What `repoyard-probe` would print, if that can be told without Mercurial.
    async fn glance(&self, transfer: Transfer<'_>) -> Result<Option<String>> {
        if self.directly(|_, _| Some(())).await?.is_none() {
            return Ok(None);
        }
        let Some(reply) = glance::ask(transfer, &NAMES_AND_HEADS).await? else { return Ok(None) };
        self.directly(move |_, changelog| {
            // A batch separates its results with semicolons, and so escapes them and their kin.
            let unescape =
                |result: &str| result.replace(":e", "=").replace(":s", ";").replace(":o", ",").replace(":c", ":");
            let results: Vec<_> = std::str::from_utf8(&reply).ok()?.split(';').map(unescape).collect();
            let [bookmarks, phases, heads] = &results[..] else { return None };
            let mut lines = Vec::new();
            for head in heads.strip_suffix('\n')?.split(' ') {
                lines.push(format!(
                    "{} {head}",
                    if changelog.find(&hex::decode(head).ok()?).is_some() { "known" } else { "missing" }
                ));
            }
            for line in bookmarks.lines() {
                lines.push(line.split_once('\t').map(|(name, id)| format!("bookmark {id} {name}"))?);
            }
            lines
                .extend(phases.lines().filter_map(|line| line.split_once('\t')).map(|(key, _)| format!("phase {key}")));
            Some(lines.join("\n"))
        })
        .await
    }

    pub(super) async fn fetch_missing(&self, transfer: Transfer<'_>) -> Result<Incoming> {
        transfer.progress.set("contacting the upstream", None);
        let listing = match self.glance(transfer).await? {
            Some(listing) => listing.into_bytes(),
            None => reach(self.command("repoyard-probe"), transfer).output_of(transfer).await?,
        };
        let (incoming, lacks_changesets) = parse_probe(&String::from_utf8_lossy(&listing));
        if !lacks_changesets {
            return Ok(incoming);
        }
        transfer.progress.set("receiving", None);
        let scratch = self.tools.0.workspace.scratch().await?;
        let fetch = self.command("incoming").flags(&["--quiet", "--limit=1"]).option("--bundle", scratch.path(BUNDLE));
        let (_, exit) = reach(fetch, transfer).run().await?;
        match exit.is_success {
            true => Ok(Incoming { data: Some(scratch), ..incoming }),
            // It says nothing and fails if a push brought the changesets meanwhile.
            false if exit.errors.trim().is_empty() => Err(repoyard_base::Error::Upstream {
                message: "the upstream sent no changesets".to_owned(),
                passing: true,
            }),
            false => Err(failure::of_transfer(transfer, &exit)),
        }
    }
}

/// Makes the source the command's operand, reachable only at the addresses that were checked.
fn reach(command: Command, transfer: Transfer) -> Command {
    let mut command = command.watched(transfer.progress, transfer.watchdog_limit()).config("ui.interactive", false);
    let checked = match transfer.source {
        Source::Local(path) => {
            return command.operand(
                url::Url::from_file_path(path)
                    .map_or_else(|()| path.into(), |url| std::ffi::OsString::from(url.as_str())),
            );
        }
        Source::Remote(checked) => checked,
    };
    let addresses: Vec<_> = checked.addresses.iter().map(IpAddr::to_string).collect();
    command = command.env("X_ADDRESSES", addresses.join(" ")).config("ui.ssh", checked.ssh_command());
    if let Some(token) = checked.upstream.basic_token() {
        command = command.env("X_AUTHORIZATION", format!("Basic {}", token.expose()));
    }
    command.config("http.timeout", transfer.stall_limit.as_secs()).operand(checked.upstream.plain_url().as_str())
}

/// Reads what `repoyard-probe` printed, and tells whether the source has changesets that we lack.
fn parse_probe(listing: &str) -> (Incoming, bool) {
    let mut incoming = Incoming::default();
    let mut heads = Vec::new();
    let mut draft_roots = Vec::new();
    let mut lacks_changesets = false;
    let mut is_publishing = false;
    for line in listing.split('\n') {
        let mut words = line.splitn(3, ' ');
        let kind = words.next().unwrap_or_default();
        let second = words.next().unwrap_or_default();
        match (kind, ChangesetId::parse(second).filter(|id| id.as_str().contains(|c| c != '0')), words.next()) {
            ("known" | "missing", Some(id), _) => {
                lacks_changesets |= kind == "missing";
                heads.push(format!("id('{id}')"));
            }
            ("bookmark", Some(id), Some(name)) if !name.contains(char::is_control) => {
                drop(incoming.refs.insert(name.to_owned(), id.to_string()))
            }
            ("phase", Some(id), _) => draft_roots.push(format!("id('{id}')")),
            ("phase", None, _) => is_publishing |= second == "publishing",
            _ => {}
        }
    }
    let drafts = if is_publishing || draft_roots.is_empty() {
        "none()".to_owned()
    } else {
        format!("({})::", draft_roots.join(" + "))
    };
    let public = (!heads.is_empty()).then(|| format!("(::({})) - ({drafts})", heads.join(" + ")));
    (Incoming { is_empty: heads.is_empty(), public, ..incoming }, lacks_changesets)
}
