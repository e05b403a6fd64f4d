//! Trying a push out in a transaction that is then undone, and pushing elsewhere.

use async_trait::async_trait;
use repoyard_base::{Error, Result, files};

use super::fetch::reach;
use super::{Hg, unspell};
use crate::command::LONG_DEADLINE;
use crate::remote::{Contact, Refused};
use crate::*;

#[async_trait]
impl Pushing for Hg {
    async fn rehearse(&self, request: &WireRequest) -> Result<Vec<RefChange>> {
        let scratch = self.tools.0.workspace.scratch().await?;
        let report = scratch.path("changes.json");
        let rehearsal = self.hgweb(request, false).env("X_REHEARSAL", &report);
        let (output, _) = rehearsal.input(Input::File(request.rewound()?)).deadline(LONG_DEADLINE).run().await?;
        request.rewound()?;
        self.heal().await?;
        match self.files("read from staging", move |_| files::absent_as_none(std::fs::read(report))).await? {
            // The extension empties it as the transaction opens, and so only one that never did has none.
            None if output.starts_with(b"Status: ") => Ok(Vec::new()),
            Some(text) if !text.is_empty() => {
                let changes: Vec<RefChange> = serde_json::from_slice(&text)?;
                Ok(changes.into_iter().map(|change| RefChange { name: unspell(&change.name), ..change }).collect())
            }
            _ => Err(Error::Conflict(
                "the push could not be checked against the branch rules; pull and try again".to_owned(),
            )),
        }
    }

    async fn refuse(&self, _: &WireRequest, reason: &str) -> Result<Vec<u8>> {
        Ok(format!("Status: 200 OK\r\nContent-Type: application/hg-error\r\n\r\n{reason}\n").into())
    }

    async fn send(&self, transfer: Transfer<'_>, manner: Manner<'_>) -> Result<()> {
        let mut contact = Contact::open(&self.tools, transfer).await?;
        let push = |contact: &Contact| {
            let mut push = self.command("repoyard-send").env("X_HEADER", format!("{VIA_HEADER}: {}", manner.via));
            push = push.flags(if manner.overwrites { &["--overwrite"] } else { &[] });
            reach(push.flags(if manner.deletes { &["--delete"] } else { &[] }), contact)
        };
        match contact.run(push).await? {
            Ok(problem) if !problem.is_empty() => {
                let message = format!(
                    "the target did not take everything: {}",
                    contact.scrub(&String::from_utf8_lossy(&problem))
                );
                Err(Error::Upstream { message, passing: false })
            }
            Ok(_) | Err(Refused { status: Some(LOOP_DETECTED), .. }) => Ok(()),
            Err(refused) => Err(refused.error),
        }
    }
}
