//! Mercurial. The commonest reads go straight to its files; all else runs in a warm helper.

mod fetch;
mod helper;
mod history;
mod layout;
mod revlog;
mod serving;
mod storing;

use std::path::{Path, PathBuf};

use repoyard_base::{IoContext, Result, blocking};

pub(super) use self::helper::Helper;
pub(super) use self::layout::stamp;
use super::Tools;
use super::command::Command;

#[derive(Clone)]
pub(super) struct Hg {
    pub tools: Tools,
    pub path: PathBuf,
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
        Ok(fields(&self.command("log").option("--rev", revset).option("--template", template).output().await?))
    }
}

fn fields(output: &[u8]) -> Vec<Vec<Vec<u8>>> {
    let split = |line: &[u8]| {
        line.split(|&byte| byte == b' ').map(|field| percent_encoding::percent_decode(field).collect()).collect()
    };
    output.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).map(split).collect()
}
