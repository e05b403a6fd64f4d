//! Starts Mercurial commands by forking an `hg` that is already running.
//!
//! Starting `hg` takes over 100 ms; a fork takes a few. Unlike a command server's, each command is
//! a process of its own, which can be killed and leaves nothing behind for the next.

use std::ffi::{OsStr, OsString};
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use repoyard_base::{Error, IoContext, Result, Vcs, blocking};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::command::{Invocation, base_environment};
use crate::process::{Child, Descriptors, Pipes, Process};
use crate::{Input, failure};

const START_PATIENCE: Duration = Duration::from_secs(60);
/// A helper that has started takes milliseconds to fork, unless it is frozen.
const FORK_PATIENCE: Duration = Duration::from_secs(5);

/// How long plain `hg` is used before a helper that did not work is tried again.
const RETRY_AFTER: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Helper(Mutex<State>);

#[derive(Default)]
enum State {
    #[default]
    Absent,
    Running(Arc<Running>),
    Failed {
        at: Instant,
        cause: String,
    },
}

struct Running {
    socket: UnixStream,
    /// Aborting it kills the helper, though not its commands.
    process: AbortOnDropHandle<()>,
}

impl Helper {
    /// Starts `hg` itself if the helper does not work.
    pub async fn spawn(&self, hg: &Program<'_>, invocation: Invocation, descriptors: Descriptors) -> Result<Child> {
        let descriptors = Arc::new(descriptors);
        let mut dead = None;
        // The helper leaves when it has been idle for a while, so a second one may be needed.
        for _ in 0..2 {
            let Some(helper) = self.running(hg, dead.take()).await else { break };
            match helper.run(hg, &invocation, descriptors.clone(), FORK_PATIENCE).await {
                Ok(child) => return Ok(child),
                Err(_) => dead = Some(helper),
            }
        }
        let descriptors = descriptors.duplicate().doing("start Mercurial")?;
        descriptors.spawn(hg.command(&invocation)).await
    }

    /// Why commands are run without it, if they are.
    pub async fn failure(&self) -> Option<String> {
        match &*self.0.lock().await {
            State::Failed { cause, .. } => Some(cause.clone()),
            _ => None,
        }
    }

    /// Starts a helper if there is none, or only the `dead` one.
    async fn running(&self, hg: &Program<'_>, dead: Option<Arc<Running>>) -> Option<Arc<Running>> {
        dead.iter().for_each(|dead| dead.process.abort());
        let mut state = self.0.lock().await;
        match &*state {
            State::Running(helper) if dead.is_none_or(|dead| !Arc::ptr_eq(helper, &dead)) => {
                return Some(helper.clone());
            }
            State::Failed { at, .. } if at.elapsed() < RETRY_AFTER => return None,
            _ => {}
        }
        match Running::start(hg).await {
            Ok(helper) => {
                *state = State::Running(helper.clone());
                Some(helper)
            }
            Err(error) => {
                tracing::warn!("running plain `hg`, which is slower, since the helper does not work: {error}");
                *state = State::Failed { at: Instant::now(), cause: error.to_string() };
                None
            }
        }
    }
}

/// The `hg` on the path, with our extension.
pub(crate) struct Program<'a> {
    pub path: &'a Path,
    pub extension: PathBuf,
}

impl Program<'_> {
    fn arguments(&self, invocation: &Invocation) -> Vec<OsString> {
        let extension = ["--config=extensions.repoyard=".as_ref(), self.extension.as_os_str()].into_iter().collect();
        let config = invocation.config.iter().map(|(name, value)| format!("--config={name}={value}").into());
        [extension].into_iter().chain(config).chain(invocation.arguments.iter().cloned()).collect()
    }

    fn command(&self, invocation: &Invocation) -> Command {
        let mut command = Command::new(self.path);
        command.args(self.arguments(invocation)).current_dir(&invocation.directory);
        command.env_clear().envs(base_environment(Vcs::Hg)).envs(invocation.environment.clone());
        command
    }
}

impl Running {
    /// Also has it run one command, to see that it works with this Mercurial and Python.
    async fn start(hg: &Program<'_>) -> Result<Arc<Self>> {
        let (ours, theirs) = UnixStream::pair().doing("start Mercurial")?;
        let mut command = hg.command(&Invocation::of("repoyard-helper"));
        // What is imported lazily, every child would import again.
        command.env("HGDEMANDIMPORT", "disable").process_group(0).kill_on_drop(true);
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null());
        let mut helper = blocking(move || command.spawn().doing("start Mercurial")).await?;
        let process = AbortOnDropHandle::new(tokio::spawn(async move { drop(helper.wait().await) }));
        let helper = Arc::new(Self { socket: ours, process });

        let (pipes, descriptors) = Pipes::open(Input::Nothing)?;
        let child = helper.run(hg, &Invocation::of("repoyard-check"), Arc::new(descriptors), START_PATIENCE).await;
        let check = Process::new("hg repoyard-check".to_owned(), pipes, child.doing("reach it")?, START_PATIENCE, None);
        match check.collect().await? {
            (version, exit) if exit.is_success && !version.is_empty() => Ok(helper),
            (_, exit) => Err(Error::Vcs(format!("its test failed: {}", failure::last_words(&exit.errors)))),
        }
    }

    async fn run(
        self: &Arc<Self>,
        hg: &Program<'_>,
        invocation: &Invocation,
        descriptors: Arc<Descriptors>,
        patience: Duration,
    ) -> io::Result<Child> {
        let (pid, mut control) = tokio::time::timeout(patience, fork(self.clone(), descriptors)).await??;
        control.write_all(&request(hg, invocation)).await?;
        Ok(Child { pid, succeeded: async move { control.read_u8().await.is_ok_and(|status| status == 0) }.boxed() })
    }
}

/// Has the helper fork a child with these descriptors. Returns its id and the socket that it listens to.
async fn fork(helper: Arc<Running>, descriptors: Arc<Descriptors>) -> io::Result<(u32, tokio::net::UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    let send = move || {
        let passed: Vec<_> = descriptors.0.iter().map(AsRawFd::as_raw_fd).chain([theirs.as_raw_fd()]).collect();
        sendmsg::<()>(
            helper.socket.as_raw_fd(),
            &[IoSlice::new(b"!")],
            &[ControlMessage::ScmRights(&passed)],
            MsgFlags::MSG_NOSIGNAL,
            None,
        )
    };
    ours.set_nonblocking(true)?;
    let mut control = tokio::net::UnixStream::from_std(ours)?;
    tokio::task::spawn_blocking(send).await??;
    Ok((control.read_u32().await?, control))
}

/// One line of JSON, in which each byte of a value is the character with its number.
fn request(hg: &Program, invocation: &Invocation) -> Vec<u8> {
    fn spell(value: impl AsRef<OsStr>) -> String {
        value.as_ref().as_bytes().iter().copied().map(char::from).collect()
    }
    let request = json!({
        "arguments": hg.arguments(invocation).iter().map(spell).collect::<Vec<_>>(),
        "environment": invocation.environment.iter().map(|(name, value)| [spell(name), spell(value)]).collect::<Vec<_>>(),
        "directory": spell(&invocation.directory),
    });
    format!("{request}\n").into_bytes()
}
