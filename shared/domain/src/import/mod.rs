//! Moves in from Kallithea or RhodeCode: reads its database, and writes everything in one transaction.

mod accounts;
mod differences;
mod disk;
mod globals;
mod grants;
mod losses;
mod repositories;
mod rhodecode;
mod settings_file;
mod sign_in;
mod source;
pub mod verify;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use repoyard_base::names::fold;
use repoyard_base::{Error, Result};
use repoyard_store::db::Param;
use serde_json::json;

pub use self::differences::Difference;
pub use self::losses::LeftBehind;
pub use self::source::{Product, Source, Version};
use crate::audit::{self, Event};
use crate::{Actor, Precedence, Session, Yard};

#[derive(Default)]
pub struct Report {
    pub brought: Vec<(&'static str, usize)>,
    pub left_behind: Vec<LeftBehind>,
    /// Single things that need the operator's eye.
    pub notes: Vec<String>,
    pub anonymous: bool,
    /// Whose access differs in the dialects in which the most specific grant counts.
    pub differences: Vec<Difference>,
    /// The file that was written. `None` after a dry run.
    pub settings_file: Option<PathBuf>,
}

pub struct Options<'a> {
    pub dry_run: bool,
    /// The file that the server will read, whether or not it exists.
    pub settings_file: &'a Path,
}

struct Import {
    source: Source,
    target: Session,
    report: Report,
}

/// `on_progress` hears how many repositories have been read, and of how many.
pub async fn run(
    yard: &Yard,
    source: Source,
    options: Options<'_>,
    on_progress: impl FnMut(usize, usize),
) -> Result<Report> {
    let mut import = Import { source, target: yard.session(), report: Report::default() };
    import.require_new().await?;
    yard.storage.require_unclaimed().await?;
    // Whatever is slow comes before the write lock.
    let repos = import.old_repositories().await?;
    import.note_barred_upstreams(&repos).await;
    import.note_losses().await?;
    let repos = import.read_repositories(repos, on_progress).await?;
    import.link_large_files(&repos, options.dry_run).await?;

    import.target.begin().await?;
    import.require_new().await?;
    import.target.change("DELETE FROM users", vec![]).await?;
    import.bring_accounts().await?;
    import.bring_ssh_keys().await?;
    import.bring_repositories(repos).await?;
    import.bring_grants().await?;
    let settings = import.settings_text(options.settings_file).await?;
    let Import { source, mut target, mut report } = import;
    if source.version.precedence == Precedence::Highest {
        report.differences = differences::find(&mut target).await?;
    }
    if options.dry_run {
        target.roll_back().await;
        return Ok(report);
    }

    let details = json!(report.brought.iter().copied().collect::<HashMap<_, _>>());
    audit::record(&mut target, &Actor::system(), Event { action: "import", repo: None, details }).await?;
    let file = settings_file::write(options.settings_file, &yard.settings.data_dir, settings).await?;
    let commit = async {
        yard.mark_root(&mut target).await?;
        target.commit().await
    };
    if let Err(error) = commit.await {
        tokio::fs::remove_file(file).await.ok();
        return Err(error);
    }
    Ok(Report { settings_file: Some(file), ..report })
}

impl Import {
    async fn require_new(&mut self) -> Result<()> {
        for table in ["users WHERE id > 2", "repos", "repo_groups", "user_groups"] {
            if self.target.exists(&format!("SELECT 1 FROM {table}"), vec![]).await? {
                return Err(Error::Setup(
                    "this Repoyard already holds data; import into a new `data_dir` or an empty database".to_owned(),
                ));
            }
        }
        Ok(())
    }

    async fn bring(&mut self, what: &'static str, target: &str, rows: Vec<Vec<Param>>) -> Result<()> {
        match self.report.brought.iter_mut().find(|(known, _)| *known == what) {
            Some((_, count)) => *count += rows.len(),
            None => self.report.brought.push((what, rows.len())),
        }
        self.target.insert_many(target, rows).await
    }

    /// As [`Self::bring`], for rows that keep their ids.
    async fn bring_with_ids(
        &mut self,
        what: &'static str,
        table: &str,
        columns: &str,
        rows: Vec<Vec<Param>>,
    ) -> Result<()> {
        self.bring(what, &format!("{table} (id, {columns})"), rows).await?;
        let last = self.target.one(&format!("SELECT COALESCE(MAX(id), 0) FROM {table}"), vec![]).await?;
        self.target.continue_ids_after(table, last).await
    }
}

fn require_distinct<'a>(what: &str, names: impl Iterator<Item = &'a str>) -> Result<()> {
    let mut seen = HashMap::new();
    for name in names {
        if let Some(other) = seen.insert(fold(name), name) {
            return Err(Error::Setup(format!(
                "the {what} `{other}` and `{name}` differ only in letter case; rename one on the old server first"
            )));
        }
    }
    Ok(())
}
