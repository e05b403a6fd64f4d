//! Moves in from Kallithea 0.7: reads its database, and writes everything in one transaction.

mod accounts;
mod differences;
mod grants;
mod repositories;
mod sign_in;
mod source;

use std::collections::HashMap;

use repoyard_base::names::fold;
use repoyard_base::{Error, Result};
use repoyard_store::db::Param;
use serde_json::json;

pub use self::differences::Difference;
use self::source::Source;
use crate::audit::{self, Event};
use crate::{Actor, Session, Yard};

/// What Repoyard has no place for, and the table that holds it.
const LEFT_BEHIND: [(&str, &str); 7] = [
    ("pull requests", "pull_requests"),
    ("comments", "changeset_comments"),
    ("review statuses", "changeset_statuses"),
    ("gists", "gists"),
    ("journal entries", "user_logs"),
    ("extra repository fields", "repositories_fields"),
    ("followed users", "user_followings WHERE follows_user_id IS NOT NULL"),
];

#[derive(Default)]
pub struct Report {
    pub brought: Vec<(&'static str, usize)>,
    pub left_behind: Vec<(&'static str, usize)>,
    /// Single things that need the operator's eye.
    pub notes: Vec<String>,
    pub anonymous: bool,
    /// Whose access differs outside the `kallithea-0.7` dialect.
    pub differences: Vec<Difference>,
}

struct Import {
    source: Source,
    target: Session,
    report: Report,
}

/// `on_progress` hears how many repositories have been read, and of how many.
pub async fn kallithea(
    yard: &Yard,
    database: &str,
    dry_run: bool,
    on_progress: impl FnMut(usize, usize),
) -> Result<Report> {
    let mut import =
        Import { source: Source::open(database).await?, target: yard.session(), report: Report::default() };
    import.require_new().await?;
    yard.storage.require_unclaimed().await?;
    // Reading histories is slow, so it comes before the write lock.
    let repositories = import.read_repositories(on_progress).await?;
    import.link_large_files(&repositories, dry_run).await?;

    import.target.begin().await?;
    import.require_new().await?;
    import.target.change("DELETE FROM users", vec![]).await?;
    import.bring_accounts().await?;
    import.bring_ssh_keys().await?;
    let sign_in_settings = import.sign_in_settings().await?;
    import.bring_repositories(repositories).await?;
    import.bring_grants().await?;
    for (what, table) in LEFT_BEHIND {
        import.report.left_behind.push((what, import.source.count(table).await?));
    }
    let Import { mut target, mut report, .. } = import;
    report.differences = differences::find(&mut target).await?;
    if dry_run {
        let would_write = "the settings for LDAP or a proxy would be written to a file in `data_dir`";
        report.notes.extend(sign_in_settings.map(|_| would_write.to_owned()));
        target.roll_back().await;
        return Ok(report);
    }
    let details = json!(report.brought.iter().copied().collect::<HashMap<_, _>>());
    audit::record(&mut target, &Actor::system(), Event { action: "import", repo: None, details }).await?;
    if let Some(text) = &sign_in_settings {
        let file = sign_in::write_settings(&yard.settings.data_dir, text).await?;
        let note = format!(
            "the settings for LDAP or a proxy are in {}; add them to yours, and run `repoyard doctor`",
            file.display()
        );
        report.notes.push(note);
    }
    yard.mark_root(&mut target).await?;
    target.commit().await.map(|()| report)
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
                "the {what} `{other}` and `{name}` differ only in letter case; rename one in Kallithea first"
            )));
        }
    }
    Ok(())
}
