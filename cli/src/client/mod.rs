//! The API client, which is also `kallithea-api` and `rhodecode-api` when installed under those names.

mod config;
mod connection;
mod help;
mod jobs;
mod output;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, ValueEnum};
use repoyard_api::rpc::reference;
use serde_json::{Map, Value};

use self::config::Target;
pub use self::connection::Connection;
use self::connection::Reply;
pub use self::jobs::{JobsArguments, jobs};
use crate::{Usage, print};

/// Whose config file and output to use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    Repoyard,
    Kallithea,
    Rhodecode,
}

impl Flavour {
    pub fn of_program(path: &Path) -> Option<(&'static str, Self)> {
        [("kallithea-api", Self::Kallithea), ("rhodecode-api", Self::Rhodecode)]
            .into_iter()
            .find(|(name, _)| path.ends_with(name))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Pretty,
    Json,
}

#[derive(Args)]
#[command(disable_help_flag = true)]
pub struct ApiArguments {
    #[command(flatten)]
    target: Target,
    /// Save --apihost and --apikey in the config file, as the method `_create_config` does
    #[arg(long)]
    save_config: bool,
    /// For a queued call, print the job's id instead of following it
    #[arg(long)]
    no_wait: bool,
    /// List the methods, or describe METHOD
    #[arg(short, long)]
    help: bool,
    method: Option<String>,
    #[arg(value_name = "KEY:VALUE")]
    arguments: Vec<String>,
}

pub fn api(given: ApiArguments, config: Option<PathBuf>, flavour: Flavour) -> Result<ExitCode> {
    let methods = reference::methods();
    let name = given.method.as_deref().map(str::trim);
    if given.help || name == Some("help") {
        return help::show(
            &methods,
            if name == Some("help") { given.arguments.first().map(String::as_str) } else { name },
        );
    }
    let name = name.filter(|name| *name != "_create_config");
    if given.save_config || (name.is_none() && given.method.is_some()) {
        print(&given.target.save(config.as_deref(), flavour)?)?;
        if name.is_none() {
            return Ok(ExitCode::SUCCESS);
        }
    }
    let name = name.ok_or_else(|| Usage("give a method; --help lists them".to_owned()))?;
    let mut arguments = parse_arguments(&given.arguments)?;
    help::warn_of_slips(&methods, name, &arguments);
    let connection = given.target.connect(config.as_deref(), flavour)?;

    // Whoever gives `wait` has chosen how long to wait.
    let follows = methods.iter().any(|method| method.is_named(name) && method.job_result.is_some())
        && !arguments.contains_key("wait");
    if follows && (given.no_wait || std::io::stderr().is_terminal()) {
        arguments.insert("wait".to_owned(), false.into());
    }
    let output = output::Output { flavour, format: given.target.format, connection: &connection };
    output.announce(name, &arguments)?;
    let mut reply = call(&connection, name, arguments, follows)?;
    if let Some(job) = reply.0["result"]["job_id"].as_str().filter(|_| follows || given.no_wait).map(str::to_owned) {
        if given.no_wait {
            return output.job_id(&job);
        }
        reply = jobs::follow(&connection, &job)?;
    }
    output.show(&reply)
}

fn call(connection: &Connection, name: &str, mut arguments: Map<String, Value>, wait_is_ours: bool) -> Result<Reply> {
    let reply = connection.call(name, arguments.clone().into())?;
    // A real Kallithea has no jobs, and refuses the argument.
    if wait_is_ours && reply.error().is_some_and(|error| error.starts_with("Unknown `wait`")) {
        arguments.remove("wait");
        return connection.call(name, arguments.into());
    }
    Ok(reply)
}

fn parse_arguments(words: &[String]) -> Result<Map<String, Value>> {
    let mut arguments = Map::new();
    for (index, word) in words.iter().enumerate() {
        // The word is not repeated, since it may be a stray password.
        let pair = word.split_once(':').filter(|(key, _)| !key.contains('='));
        let (key, value) = pair.ok_or_else(|| {
            Usage(format!("Error parsing arguments: argument {} is not of the form key:value", index + 1))
        })?;
        if arguments.insert(key.trim().to_owned(), value.into()).is_some_and(|earlier| earlier != value) {
            return Err(Usage(format!("`{key}` is given twice, with different values")).into());
        }
    }
    Ok(arguments)
}
