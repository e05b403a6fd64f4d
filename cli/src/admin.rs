//! Commands that work on the installation directly, on the server.

use std::fmt::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;
use indicatif::{ProgressBar, ProgressStyle};
use repoyard_base::settings::Settings;
use repoyard_domain::accounts::first_start;
use repoyard_domain::upkeep::copy;
use repoyard_domain::upkeep::doctor::{Findings, Verdict};
use repoyard_domain::{OpenOptions, Yard, import};

use crate::terminal::tell;
use crate::{print, runtime};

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
    Import(Import),
    /// Copy the SQLite database into an empty PostgreSQL one, with the server stopped
    CopyToPostgres {
        /// postgres://user:password@host/database
        database_url: String,
    },
}

#[derive(Subcommand)]
pub enum Import {
    /// Read a Kallithea 0.7 database into a new Repoyard whose `repo_root` is Kallithea's
    Kallithea {
        /// sqlite:///path, a plain path, or postgres://…
        database_url: String,
        /// Only report what would be imported
        #[arg(long)]
        dry_run: bool,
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
            Command::Import(Import::Kallithea { database_url, dry_run }) => {
                import(&open(settings?).await?, &database_url, dry_run).await
            }
            Command::CopyToPostgres { database_url } => copy(&open_existing(settings?).await?, &database_url).await,
        }
    })
}

async fn open(settings: Settings) -> repoyard_base::Result<Yard> {
    let dialect = repoyard_api::check_settings(&settings)?;
    let options = OpenOptions { precedence: dialect.precedence, conventions: dialect.conventions, set_up: false };
    Ok(Yard::open(settings, options).await?.0)
}

/// Run from the wrong folder, a command must not start a second, empty installation there.
async fn open_existing(settings: Settings) -> repoyard_base::Result<Yard> {
    if settings.database_url.is_none() && !settings.sqlite_file().exists() {
        let place = settings.data_dir.display();
        return Err(repoyard_base::Error::Setup(format!(
            "there is no installation in {place}; run this in the server's folder, or give --config"
        )));
    }
    open(settings).await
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

/// Draws only on a terminal.
fn progress_bar(what: &'static str) -> Result<impl FnMut(usize, usize)> {
    let bar = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}")?)
        .with_message(what);
    Ok(move |done: usize, total: usize| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    })
}

async fn import(yard: &Yard, database: &str, dry_run: bool) -> Result<ExitCode> {
    let report = import::kallithea(yard, database, dry_run, progress_bar("reading repositories")?).await?;
    let mut out = String::new();
    for (heading, counts) in
        [(if dry_run { "Would bring" } else { "Brought" }, &report.brought), ("Not brought", &report.left_behind)]
    {
        writeln!(out, "{heading}:")?;
        counts.iter().try_for_each(|(what, count)| writeln!(out, "{count:>8}  {what}"))?;
    }
    writeln!(
        out,
        "Anonymous access was {}, and stays so unless the setting `anonymous` says otherwise.",
        if report.anonymous { "on" } else { "off" }
    )?;
    report.notes.iter().try_for_each(|note| writeln!(out, "Note: {note}."))?;
    match report.differences.len() {
        0 => writeln!(out, "Nobody's permissions differ outside the kallithea-0.7 dialect.")?,
        _ => writeln!(out, "Access that differs outside the kallithea-0.7 dialect:")?,
    }
    for import::Difference { user, object, in_kallithea, elsewhere } in &report.differences {
        writeln!(out, "  {user} on {object}: {in_kallithea} becomes {elsewhere}")?;
    }
    out += if dry_run {
        "This was a dry run: nothing was imported.\n"
    } else {
        "Done. Set dialect = \"kallithea-0.7\" to keep old scripts working, then start Repoyard.\n"
    };
    yard.db.close().await;
    print(&out)
}

async fn copy(yard: &Yard, url: &str) -> Result<ExitCode> {
    let counts = copy::to_postgres(yard, url.trim(), progress_bar("copying tables")?).await?;
    let lines: String = counts.iter().map(|(table, rows)| format!("{rows:>8}  {table}\n")).collect();
    print(&format!(
        "Copied:\n{lines}Now set `database_url` to the new database. Keep `repo_root` and the secret key as they are.\n"
    ))
}
