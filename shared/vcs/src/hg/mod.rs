//! Mercurial. The commonest reads go straight to its files; all else runs in a warm helper.

mod browsing;
mod extension;
mod fetch;
mod habits;
mod helper;
mod history;
mod large;
mod layout;
mod pushing;
mod revlog;
mod serving;
mod storing;
mod upkeep;

use repoyard_base::text::decode_stored;
use serde::Deserialize;
use std::path::{Path, PathBuf};

use repoyard_base::{IoContext, Result, blocking};

pub(super) use self::extension::Extension;
pub(super) use self::habits::Habits;
pub(super) use self::helper::{Helper, Program as HgProgram};
pub(super) use self::layout::{is_ordinary, shared_path, stamp};
use super::Tools;
use super::command::Command;

#[derive(Clone)]
pub(super) struct Hg {
    pub tools: Tools,
    pub path: PathBuf,
}

#[derive(Deserialize)]
struct Settings {
    #[serde(flatten)]
    habits: Habits,
    description: String,
    hooks: Vec<String>,
}

impl Hg {
    fn command(&self, subcommand: &'static str) -> Command {
        Command::hg(&self.tools, subcommand).repository(&self.path)
    }

    /// Runs plain file work on a blocking thread.
    async fn files<T: Send + 'static>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&Path) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.path.clone();
        blocking(move || work(&path).doing(doing)).await
    }

    /// Runs `hg log` and returns its lines, split at spaces and percent-decoded.
    async fn query(&self, revset: &str, template: &str) -> Result<Vec<Vec<Vec<u8>>>> {
        let log = self.command("log").flag("--served").option("--rev", revset).option("--template", template);
        Ok(fields(&log.output().await?))
    }

    /// What Mercurial makes of the repository's hgrc.
    async fn settings(&self) -> Result<Settings> {
        if !self.files("read the repository", layout::may_have_settings).await? {
            return Ok(Settings { habits: Habits::USUAL, description: String::new(), hooks: Vec::new() });
        }
        Ok(serde_json::from_slice(&self.command("repoyard-settings").output().await?)?)
    }
}

fn fields(output: &[u8]) -> Vec<Vec<Vec<u8>>> {
    let split = |line: &[u8]| {
        line.split(|&byte| byte == b' ').map(|field| percent_encoding::percent_decode(field).collect()).collect()
    };
    output.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).map(split).collect()
}

/// Text from our extension, which spells each byte as the character with its number.
fn unspell(text: &str) -> String {
    decode_stored(&text.chars().map(|character| character as u8).collect::<Vec<_>>())
}

/// Users' text enters a revset only so: as escaped bytes in a string.
fn quoted(text: &[u8]) -> String {
    format!("'{}'", text.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>())
}
