//! Mercurial's largefiles. The talking is done in `extension/large.py`.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use repoyard_base::{Result, Vcs};
use serde::Deserialize;

use super::fetch::reach;
use super::{Hg, layout};
use crate::command::LONG_DEADLINE;
use crate::large::{STANDINS, not_taken, too_large};
use crate::remote::Contact;
use crate::*;

/// Why `repoyard-large-fetch` did not get a file.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Trouble {
    Absent,
    Damaged,
    TooLarge,
}

/// This blocks.
pub(super) fn store_of(path: &Path) -> io::Result<LargeStore> {
    Ok(LargeStore::new(Vcs::Hg, layout::store_owner(path)?))
}

pub(super) fn parse_pointers<'a>(hashes: impl Iterator<Item = &'a str>) -> Vec<Pointer> {
    hashes.filter_map(|hash| Pointer::parse(Vcs::Hg, hash.as_bytes())).collect()
}

fn lines(pointers: &[Pointer]) -> Bytes {
    pointers.iter().map(|pointer| format!("{}\n", pointer.id)).collect::<String>().into()
}

#[async_trait]
impl LargeFiles for Hg {
    async fn large_store(&self) -> Result<LargeStore> {
        self.files("read the repository", store_of).await
    }

    async fn pointer_at(&self, id: &ChangesetId, file: &Node) -> Result<Option<Pointer>> {
        let path = file.tracked_path();
        if !path.strip_prefix(STANDINS.as_bytes()).is_some_and(|rest| rest.starts_with(b"/")) {
            return Ok(None);
        }
        let start = self.file(id, &path).await?.try_next().await?;
        Ok(start.and_then(|text| Pointer::parse(Vcs::Hg, &text)))
    }

    async fn pointers(&self) -> Result<Vec<Pointer>> {
        if !self.files("read the repository", layout::has_standins).await? {
            return Ok(Vec::new());
        }
        let output = self.command("repoyard-large-names").deadline(LONG_DEADLINE).output().await?;
        Ok(parse_pointers(String::from_utf8_lossy(&output).lines()))
    }

    async fn new_pointers(&self, incoming: &Incoming) -> Result<Vec<Pointer>> {
        Ok(incoming.pointers.clone())
    }

    async fn fetch_large(&self, transfer: Transfer<'_>, wanted: &[Pointer], intake: &Intake) -> Result<Vec<Missing>> {
        if let Source::Local(parent) = transfer.source {
            let store = Self { tools: self.tools.clone(), path: parent.clone() }.large_store().await?;
            return Ok(store.lend(wanted, intake).await?.iter().map(Missing::at_source).collect());
        }
        let limit = intake.limit.unwrap_or(u64::MAX);
        let fetch = |contact: &Contact| {
            let fetch = self.command("repoyard-large-fetch").input(Input::Bytes(lines(wanted)));
            reach(fetch.env("X_INTAKE", intake.folder()).env("X_LIMIT", limit.to_string()), contact)
        };
        let output = Contact::open(&self.tools, transfer).await?.run(fetch).await??;
        let troubles: HashMap<LargeId, Trouble> = serde_json::from_slice(&output)?;
        let explain = |pointer: &Pointer| {
            Some(match troubles.get(&pointer.id)? {
                Trouble::Absent => Missing::at_source(pointer),
                Trouble::Damaged => Missing::because(pointer, "the upstream's copy is damaged"),
                Trouble::TooLarge => Missing::because(pointer, too_large(limit)),
            })
        };
        Ok(wanted.iter().filter_map(explain).collect())
    }

    async fn send_large(&self, transfer: Transfer<'_>, held: &[Pointer]) -> Result<()> {
        let send =
            |contact: &Contact| reach(self.command("repoyard-large-send").input(Input::Bytes(lines(held))), contact);
        let mut contact = Contact::open(&self.tools, transfer).await?;
        let problem = contact.run(send).await??;
        if problem.is_empty() { Ok(()) } else { Err(not_taken(&contact.scrub(&String::from_utf8_lossy(&problem)))) }
    }
}
