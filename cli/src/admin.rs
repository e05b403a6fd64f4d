//! Commands that work on the installation directly, on the server.

use std::fmt::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;
use repoyard_base::settings::Settings;
use repoyard_domain::Yard;
use repoyard_domain::accounts::first_start;
use repoyard_domain::upkeep::copy;
use repoyard_domain::upkeep::doctor::{Findings, Verdict};

use crate::installation::open_existing;
use crate::terminal::{progress, tell};
use crate::{import, print, runtime};

#[derive(Subcommand)]
pub enum Command {
    /// Give a locked-out administrator a new API key
    AdminKey {
        /// The user, who becomes an active admin [default: the oldest admin]
        user: Option<String>,
        /// Also remove the IP ranges of that user and of `default`
        #[arg(long)]
        clear_ip_ranges: bool,
    },
    /// Check the settings, database, Redis, git, hg and the repository root
    Doctor,
    /// Move in from another server
    #[command(subcommand)]
    Import(import::Command),
    /// Copy the SQLite database into an empty PostgreSQL one, with the server stopped
    CopyToPostgres {
        /// postgres://user:password@host/database
        database_url: String,
    },
}

pub fn run(command: Command, config: Option<&Path>) -> Result<ExitCode> {
    let settings = Settings::load(config);
    runtime::block_on(async {
        match command {
            Command::Doctor => doctor(settings).await,
            Command::AdminKey { user, clear_ip_ranges } => {
                admin_key(&open_existing(settings?).await?, user.as_deref(), clear_ip_ranges).await
            }
            Command::Import(command) => import::run(command, config).await,
            Command::CopyToPostgres { database_url } => copy(&open_existing(settings?).await?, &database_url).await,
        }
    })
}

async fn admin_key(yard: &Yard, user: Option<&str>, clear_ranges: bool) -> Result<ExitCode> {
    let recovery = first_start::recover_admin(yard, user, clear_ranges).await?;
    if !recovery.ranges.is_empty() {
        tell(&format!("It works only from {}. --clear-ip-ranges lifts that.", recovery.ranges.join(", ")));
    }
    tell(&format!("The new API key of `{}`:", recovery.name));
    print(&format!("{}\n", recovery.key.expose()))
}

async fn doctor(settings: repoyard_base::Result<Settings>) -> Result<ExitCode> {
    let mut findings = Findings::default();
    match settings.and_then(|settings| repoyard_api::check_settings(&settings).map(|_| settings)) {
        Err(error) => findings.problem("settings", &error, "Correct the setting; docs/settings.md lists them all."),
        Ok(settings) => {
            findings.add(Verdict::Good, "settings", format!("valid, with the dialect {}", settings.dialect), None);
            match open_existing(settings).await {
                Ok(yard) => findings.examine(&yard).await?,
                Err(error) => findings.problem(
                    "database",
                    &error,
                    "Start the database, or correct `database_url`, `data_dir` or `secret_key`.",
                ),
            }
        }
    }
    let mut out = String::new();
    for finding in &findings.0 {
        let word = ["ok", "warning", "PROBLEM"][finding.verdict as usize];
        writeln!(out, "{word:8} {}: {}", finding.subject, finding.message)?;
        finding.remedy.iter().try_for_each(|remedy| writeln!(out, "{:8} {remedy}", ""))?;
    }
    print(&out)?;
    Ok(u8::from(findings.0.iter().any(|finding| finding.verdict == Verdict::Problem)).into())
}

async fn copy(yard: &Yard, url: &str) -> Result<ExitCode> {
    let counts = copy::to_postgres(yard, url.trim(), progress("copying tables")?).await?;
    let lines: String = counts.iter().map(|(table, rows)| format!("{rows:>8}  {table}\n")).collect();
    print(&format!(
        "Copied:\n{lines}Now set `database_url` to the new database. Keep `repo_root` and the secret key as they are.\n"
    ))
}
