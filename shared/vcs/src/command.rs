//! The one way to start `git` or `hg`: no shell, a cleared environment, and a deadline.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use repoyard_base::{Progress, Result, Vcs};

use super::failure::{self, Exit};
use super::hg::HgProgram;
use super::process::{ByteStream, Pipes, Process};
use super::{ChangesetId, Tools};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(600);
/// For transfers, which are otherwise limited only by lack of progress.
pub(super) const LONG_DEADLINE: Duration = Duration::from_secs(48 * 3600);
/// The only variables that are passed on: where programs and certificate authorities are.
const INHERITED: [&str; 4] = ["PATH", "SSL_CERT_FILE", "SSL_CERT_DIR", "GIT_SSL_CAINFO"];

const GIT_ENVIRONMENT: [(&str, &str); 8] = [
    ("GIT_CONFIG_NOSYSTEM", "1"),
    ("GIT_CONFIG_GLOBAL", "/dev/null"),
    ("GIT_ATTR_NOSYSTEM", "1"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GIT_NO_LAZY_FETCH", "1"),
    ("GIT_NO_REPLACE_OBJECTS", "1"),
    // Passes over a ref whose object is missing. Nothing that could delete objects for that reason is run on a live repository.
    ("GIT_REF_PARANOIA", "0"),
    ("GIT_ALLOW_PROTOCOL", "none"),
];

/// These outrank a repository's own config, and switch off each setting by which it could run code.
const GIT_CONFIG: [(&str, &str); 14] = [
    ("core.hooksPath", "/dev/null"),
    ("core.fsmonitor", "false"),
    ("core.alternateRefsCommand", "true"),
    ("gpg.program", "false"),
    ("gpg.ssh.program", "false"),
    ("gpg.x509.program", "false"),
    ("receive.denyCurrentBranch", "ignore"),
    ("receive.autogc", "false"),
    ("gc.auto", "0"),
    ("maintenance.auto", "false"),
    ("safe.directory", "*"),
    ("core.fsync", "objects,reference,derived-metadata"),
    ("core.logAllRefUpdates", "false"),
    ("transfer.hideRefs", "refs/repoyard/"),
];

const HG_ENVIRONMENT: [(&str, &str); 4] =
    [("HGRCSKIPREPO", "1"), ("HGRCPATH", ""), ("HGPLAIN", "1"), ("HGENCODING", "utf-8")];

#[derive(Default)]
pub enum Input {
    #[default]
    Nothing,
    Bytes(Bytes),
    File(File),
}

/// What to run.
#[derive(Clone)]
pub(super) struct Invocation {
    pub arguments: Vec<OsString>,
    pub environment: Vec<(String, OsString)>,
    /// Git gets it by a way that other users cannot see, so there it may hold secrets. Mercurial's must not.
    pub config: Vec<(String, String)>,
    pub directory: PathBuf,
}

impl Invocation {
    pub fn of(subcommand: &str) -> Self {
        Self { arguments: vec![subcommand.into()], environment: vec![], config: vec![], directory: "/".into() }
    }
}

pub(super) struct Command {
    tools: Tools,
    vcs: Vcs,
    subcommand: &'static str,
    invocation: Invocation,
    operands: Vec<OsString>,
    input: Input,
    deadline: Duration,
    watch: Option<(Progress, Duration)>,
}

pub(super) fn base_environment(vcs: Vcs) -> Vec<(String, OsString)> {
    let fixed: &[_] = if vcs == Vcs::Git { &GIT_ENVIRONMENT } else { &HG_ENVIRONMENT };
    let fixed = fixed
        .iter()
        .chain(&[("LC_ALL", "C.UTF-8"), ("TZ", "UTC")])
        .map(|(name, value)| (name.to_string(), value.into()));
    INHERITED.iter().filter_map(|name| Some((name.to_string(), std::env::var_os(name)?))).chain(fixed).collect()
}

impl Command {
    fn new(tools: &Tools, vcs: Vcs, subcommand: &'static str) -> Self {
        let invocation = Invocation::of(subcommand);
        let operands = Vec::new();
        let input = Input::Nothing;
        Self {
            tools: tools.clone(),
            vcs,
            subcommand,
            invocation,
            operands,
            input,
            deadline: DEFAULT_DEADLINE,
            watch: None,
        }
    }

    pub fn git(tools: &Tools, subcommand: &'static str) -> Self {
        GIT_CONFIG
            .iter()
            .fold(Self::new(tools, Vcs::Git, subcommand), |command, (name, value)| command.config(name, value))
    }

    pub fn hg(tools: &Tools, subcommand: &'static str) -> Self {
        Self::new(tools, Vcs::Hg, subcommand).config("subrepos.allowed", "false")
    }

    /// Runs in this repository, never in one found above it.
    pub fn repository(mut self, path: &Path) -> Self {
        self.invocation.directory = path.to_owned();
        if self.vcs == Vcs::Git { self.env("GIT_DIR", ".") } else { self.flag("--repository=.") }
    }

    pub fn flag(mut self, flag: &'static str) -> Self {
        self.invocation.arguments.push(flag.into());
        self
    }

    pub fn flags(self, flags: &[&'static str]) -> Self {
        flags.iter().fold(self, |command, flag| command.flag(flag))
    }

    /// Adds `--name=value` as one argument, so that the value cannot be taken for an option.
    pub fn option(mut self, name: &'static str, value: impl AsRef<OsStr>) -> Self {
        self.invocation.arguments.push([name.as_ref(), "=".as_ref(), value.as_ref()].into_iter().collect());
        self
    }

    pub fn revision(mut self, id: &ChangesetId) -> Self {
        self.invocation.arguments.push(id.as_str().into());
        self
    }

    /// Adds an argument after `--`.
    pub fn operand(mut self, operand: impl AsRef<OsStr>) -> Self {
        self.operands.push(operand.as_ref().to_owned());
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.invocation.environment.push((name.to_owned(), value.as_ref().to_owned()));
        self
    }

    pub fn config(mut self, name: &str, value: impl ToString) -> Self {
        self.invocation.config.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn input(self, input: Input) -> Self {
        Self { input, ..self }
    }

    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Reports progress, and ends the program if it neither reads nor writes for `stall_limit`.
    pub fn watched(self, progress: &Progress, stall_limit: Duration) -> Self {
        Self { watch: Some((progress.clone(), stall_limit)), deadline: LONG_DEADLINE, ..self }
    }

    async fn start(self) -> Result<Process> {
        let Self { tools, vcs, subcommand, mut invocation, operands, input, deadline, watch } = self;
        if !operands.is_empty() {
            invocation.arguments.push("--".into());
            invocation.arguments.extend(operands);
        }
        let program = tools.require(vcs).await?;
        let (ours, theirs) = Pipes::open(input)?;
        let child = match vcs {
            Vcs::Git => theirs.spawn(git_command(program, invocation)).await?,
            Vcs::Hg => {
                let extension = tools.0.extension.folder(&*tools.0.workspace).await?;
                tools.0.helper.spawn(&HgProgram { path: program, extension }, invocation, theirs).await?
            }
        };
        Ok(Process::new(format!("{} {subcommand}", vcs.as_str()), ours, child, deadline, watch))
    }

    /// Runs to the end, leaving it to the caller to judge the exit.
    pub async fn run(self) -> Result<(Vec<u8>, Exit)> {
        self.start().await?.collect().await
    }

    /// Runs to the end, and fails unless the program succeeds.
    pub async fn output(self) -> Result<Vec<u8>> {
        let workspace = self.tools.0.workspace.clone();
        let (output, exit) = self.run().await?;
        if exit.is_success { Ok(output) } else { Err(failure::local(&*workspace, &exit)) }
    }

    /// The output as it comes. Dropping the stream ends the program.
    pub async fn stream(self) -> Result<ByteStream> {
        let workspace = self.tools.0.workspace.clone();
        Ok(self.deadline(LONG_DEADLINE).start().await?.into_stream(workspace))
    }
}

fn git_command(program: &Path, invocation: Invocation) -> tokio::process::Command {
    let mut command = tokio::process::Command::new(program);
    command.args(invocation.arguments).current_dir(invocation.directory);
    command.env_clear().envs(base_environment(Vcs::Git)).envs(invocation.environment);
    command.env("GIT_CONFIG_COUNT", invocation.config.len().to_string());
    for (index, (name, value)) in invocation.config.into_iter().enumerate() {
        command.env(format!("GIT_CONFIG_KEY_{index}"), name).env(format!("GIT_CONFIG_VALUE_{index}"), value);
    }
    command
}
