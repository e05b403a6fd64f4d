//! Copies an installation from SQLite into an empty PostgreSQL database.

use repoyard_base::{Error, Result};
use repoyard_store::db::{Db, Engine, Param, id_list};

use crate::{Session, Yard};

/// Every table with lasting data, parents before children.
const TABLES: &[&str] = &[
    "installation",
    "users",
    "extra_emails",
    "ip_ranges",
    "api_keys",
    "ssh_keys",
    "sign_ins",
    "user_groups",
    "memberships",
    "repo_groups",
    "repos",
    "followers",
    "repo_stats",
    "repo_grants",
    "repo_group_grants",
    "user_group_grants",
    "global_permissions",
    "jobs",
    "job_errors",
    "queue_samples",
    "idempotent_calls",
    "audit_log",
    "committed_moves",
    "webhooks",
    "deliveries",
    "ref_baselines",
    "pull_hooks",
    "push_mirrors",
    "branch_rules",
    "file_locks",
];
const PAGE_ROWS: i64 = 2000;

/// Copies everything in one transaction, and returns each table's row count.
pub async fn to_postgres(
    source: &Yard,
    url: &str,
    mut on_table: impl FnMut(usize, usize),
) -> Result<Vec<(&'static str, i64)>> {
    if source.db.engine != Engine::Sqlite {
        return Err(Error::Setup("the configured database is not SQLite, so there is nothing to copy".to_owned()));
    }
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(Error::Setup("the target must be a postgres:// URL".to_owned()));
    }
    let mut from = source.session();
    // Held to the end: the copy is of one moment.
    from.begin().await?;
    crate::jobs::workers::require_none_alive(&mut from).await?;
    let mut to = source.session_on(Db::open_postgres(url, 2).await?);
    to.begin().await?;
    if to.exists("SELECT 1 FROM users", vec![]).await? {
        return Err(Error::Setup("the target database already holds a Repoyard installation".to_owned()));
    }
    to.record("DELETE FROM installation", vec![]).await?;
    let mut counts = Vec::new();
    for (done, table) in TABLES.iter().copied().enumerate() {
        on_table(done, TABLES.len());
        counts.push((table, copy_table(&mut from, &mut to, table).await?));
    }
    for table in ["repo_groups", "repos"] {
        let parents =
            from.all(&format!("SELECT id, parent_id FROM {table} WHERE parent_id IS NOT NULL"), vec![]).await?;
        to.link_parents(table, parents).await?;
    }
    // Ids of deleted rows must not come back: addresses and job ids are made of them.
    for (table, last) in from.all::<(String, i64)>("SELECT name, seq FROM sqlite_sequence", vec![]).await? {
        to.continue_ids_after(&table, last).await?;
    }
    to.commit().await?;
    Ok(counts)
}

async fn copy_table(from: &mut Session, to: &mut Session, table: &str) -> Result<i64> {
    // A parent may have a higher id than its child, so those links are made afterwards.
    let schema = "SELECT name, type FROM pragma_table_info($1) WHERE name <> 'parent_id'";
    let (names, types): (Vec<String>, Vec<String>) = from.all(schema, params![table]).await?.into_iter().unzip();
    let is_text: Vec<bool> = std::iter::once(false).chain(types.iter().map(|kind| kind == "TEXT")).collect();
    let columns = names.join(", ");
    let page = format!("SELECT rowid, {columns} FROM {table} WHERE rowid > $1 ORDER BY rowid LIMIT {PAGE_ROWS}");
    let mut after = Param::Int(Some(i64::MIN));
    let mut count = 0;
    loop {
        let mut rows = Vec::new();
        for row in from.rows(&page, vec![after.clone()]).await? {
            let mut values = row.into_params(&is_text)?;
            after = values.remove(0);
            rows.push(values);
        }
        if rows.is_empty() {
            return Ok(count);
        }
        count += rows.len() as i64;
        to.insert_many(&format!("{table} ({columns})"), rows).await?;
    }
}

impl Session {
    /// Sets `parent_id` for pairs of child and parent.
    pub(crate) async fn link_parents(&mut self, table: &str, pairs: Vec<(i64, i64)>) -> Result<()> {
        for chunk in pairs.chunks(500) {
            let cases: String = chunk.iter().map(|(child, parent)| format!(" WHEN {child} THEN {parent}")).collect();
            let ids = id_list(chunk.iter().map(|(child, _)| *child));
            self.change(&format!("UPDATE {table} SET parent_id = CASE id{cases} END WHERE id IN ({ids})"), vec![])
                .await?;
        }
        Ok(())
    }

    /// Sets a table's id counter, which must not be past `last`.
    pub(crate) async fn continue_ids_after(&mut self, table: &str, last: i64) -> Result<()> {
        match self.engine() {
            _ if last == 0 => {}
            Engine::Postgres => {
                self.one::<i64>("SELECT setval(pg_get_serial_sequence($1, 'id'), $2)", params![table, last]).await?;
            }
            Engine::Sqlite => {
                self.record("DELETE FROM sqlite_sequence WHERE name = $1", params![table]).await?;
                self.record("INSERT INTO sqlite_sequence (name, seq) VALUES ($1, $2)", params![table, last]).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_table_is_copied() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../migrations/sqlite")).unwrap();
        let schema: String = folder.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
        let passing = ["workers", "touched_repos", "claimed_emails"];
        for table in schema.split("CREATE TABLE ").skip(1).filter_map(|rest| rest.split(' ').next()) {
            assert!(passing.contains(&table) || super::TABLES.contains(&table), "{table} would be left behind");
        }
    }
}
