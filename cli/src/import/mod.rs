//! Moving in from Kallithea or RhodeCode.

mod report;
mod verify;

use std::path::{self, Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use repoyard_base::files;
use repoyard_base::settings::{DEFAULT_FILE, Settings};
use repoyard_domain::import::{self, Options, Product, Source};

use crate::installation;
use crate::terminal::{print, progress};

#[derive(Subcommand)]
pub enum Command {
    /// Read the database of a Kallithea 0.3 to 0.7 into a new Repoyard, and write its settings file
    Kallithea(Arguments),
    /// The same for RhodeCode 1.4
    Rhodecode(Arguments),
    /// Ask the old server what it has, and print where this installation differs
    Verify(verify::Arguments),
}

#[derive(Args)]
pub struct Arguments {
    /// The old server's .ini file, its SQLite file, or postgres://… or mysql://…
    source: String,
    /// Where the repositories are [default: the setting, else where the old server kept them]
    #[arg(long, value_name = "FOLDER")]
    repo_root: Option<PathBuf>,
    /// Only report what would be imported
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(command: Command, config: Option<&Path>) -> Result<ExitCode> {
    match command {
        Command::Kallithea(arguments) => move_in(Product::Kallithea, arguments, config).await,
        Command::Rhodecode(arguments) => move_in(Product::Rhodecode, arguments, config).await,
        Command::Verify(arguments) => verify::run(arguments, config).await,
    }
}

async fn move_in(product: Product, arguments: Arguments, config: Option<&Path>) -> Result<ExitCode> {
    let settings_file = config.unwrap_or(Path::new(DEFAULT_FILE));
    let mut settings = Settings::load_if_there(settings_file)?;
    let mut source = Source::open(&arguments.source, product).await?;
    let version = source.version;
    settings.repo_root = match arguments.repo_root {
        Some(given) => {
            let given = path::absolute(given)?;
            let is_free = is_default_root(&settings) || settings.repo_root == given;
            ensure!(is_free, "--repo-root differs from the setting `repo_root`, which the server would go by");
            given
        }
        None => source.root().await?.filter(|root| root.is_dir() && !has_root(&settings)).unwrap_or(settings.repo_root),
    };
    let yard = installation::open(settings).await?;
    let options = Options { dry_run: arguments.dry_run, settings_file };
    let report = import::run(&yard, source, options, progress("reading repositories")?).await?;
    yard.db.close().await;
    print(&report::text(&report, version)?)
}

/// Whether a root was set, or repositories were put into the default one.
fn has_root(settings: &Settings) -> bool {
    let entries = files::entries(&settings.repo_root).unwrap_or_default();
    !is_default_root(settings) || entries.iter().any(|entry| entry.file_name() != ".repoyard")
}

fn is_default_root(settings: &Settings) -> bool {
    settings.repo_root == settings.data_dir.join("repos")
}
