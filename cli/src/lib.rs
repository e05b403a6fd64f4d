//! The three programs. They live in one package, so that one `cargo install` gives them all.

mod admin;
mod client;
mod import;
mod installation;
mod runtime;
mod serve;
mod ssh;
mod terminal;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use repoyard_api::rpc::reference;

use self::client::Flavour;
pub use self::serve::Role;
use self::terminal::{print, tell};

/// A Git and Mercurial server, run through the JSON-RPC API of Kallithea and RhodeCode.
#[derive(Parser)]
#[command(name = "repoyard", version)]
struct Cli {
    /// The settings file [default: ./repoyard.toml]; for `api` and `jobs`, the client's own file
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the API and a worker in one process
    Serve,
    /// Call an API method
    Api(client::ApiArguments),
    /// List, watch, cancel and retry jobs
    Jobs(client::JobsArguments),
    #[command(flatten)]
    Admin(admin::Command),
    /// Print the `authorized_keys` line for a user's SSH key; this is sshd's AuthorizedKeysCommand
    SshKeys {
        #[arg(value_name = "TYPE")]
        kind: String,
        key: String,
    },
    /// The forced command in that line
    #[command(hide = true)]
    SshServe {
        key_id: i64,
        #[arg(long)]
        data_dir: PathBuf,
    },
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
    /// Print the API reference as Markdown
    Reference,
}

#[derive(Parser)]
#[command(version)]
struct Standalone<T: clap::Args> {
    /// The settings or client file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    rest: T,
}

#[derive(clap::Args)]
struct Nothing {}

impl<T: clap::Args> Standalone<T> {
    fn parse_as(name: &'static str, about: &'static str) -> Self {
        Self::from_arg_matches(&Self::command().name(name).about(about).get_matches())
            .unwrap_or_else(|error| error.exit())
    }
}

pub fn main() -> ExitCode {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if let Some((name, flavour)) = Flavour::of_program(&program) {
        let Standalone { config, rest } = Standalone::parse_as(name, "Call an API method");
        return report(client::api(rest, config, flavour));
    }
    let Cli { config, command } = Cli::parse();
    report(match command {
        Command::Serve => serve::run(Role::Both, config.as_deref()),
        Command::Api(arguments) => client::api(arguments, config, Flavour::Repoyard),
        Command::Jobs(arguments) => client::jobs(arguments, config),
        Command::Admin(command) => admin::run(command, config.as_deref()),
        Command::SshKeys { kind, key } => ssh::authorize(&kind, &key, config.as_deref()),
        Command::SshServe { key_id, data_dir } => ssh::serve(key_id, &data_dir),
        Command::Completions { shell } => completions(shell),
        Command::Reference => reference::markdown().map_err(Into::into).and_then(|text| print(&text)),
    })
}

pub fn main_in_role(role: Role) -> ExitCode {
    let (name, about) = if role == Role::Api {
        ("repoyard-api", "Serve Repoyard's HTTP API")
    } else {
        ("repoyard-worker", "Run Repoyard's jobs")
    };
    report(serve::run(role, Standalone::<Nothing>::parse_as(name, about).config.as_deref().map(Path::new)))
}

fn completions(shell: clap_complete::Shell) -> Result<ExitCode> {
    // Offered here only: the parser must let through what a newer server knows.
    let names: Vec<_> = reference::methods().into_iter().map(|method| method.name).collect();
    let mut command = Cli::command().mut_subcommand("api", |api| {
        api.mut_args(
            |argument| if argument.get_id() == "method" { argument.value_parser(names.clone()) } else { argument },
        )
    });
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "repoyard", &mut script);
    print(&String::from_utf8_lossy(&script))
}

/// A mistake on the command line, which exits with 2.
#[derive(Debug)]
struct Usage(String);

impl std::fmt::Display for Usage {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for Usage {}

fn report(result: Result<ExitCode>) -> ExitCode {
    result.unwrap_or_else(|error| {
        let message = error
            .downcast_ref::<repoyard_base::Error>()
            .map_or_else(|| format!("{error:#}"), repoyard_base::Error::detailed);
        tell(&format!("error: {message}"));
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    })
}
