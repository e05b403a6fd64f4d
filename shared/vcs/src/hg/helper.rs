//! Starts Mercurial commands by forking a Python process that has Mercurial loaded already.
//!
//! Starting `hg` takes over 100 ms; a fork takes a few. Unlike a command server's, each command is
//! a process of its own, which can be killed and leaves nothing behind for the next.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::FutureExt;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use repoyard_base::{Error, IoContext, Result, Vcs, blocking};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::sync::{Mutex, OnceCell};
use tokio_util::task::AbortOnDropHandle;

use crate::command::{Invocation, base_environment};
use crate::process::{Child, Descriptors};

const SCRIPT: &str = include_str!("helper.py");
const START_PATIENCE: Duration = Duration::from_secs(60);
/// A helper that has started takes milliseconds to fork, unless it is frozen.
const FORK_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Helper {
    /// The interpreter that `hg` uses, and the folder of its package.
    installation: OnceCell<(String, String)>,
    running: Mutex<Option<Arc<Running>>>,
}

struct Running {
    socket: UnixStream,
    has_answered: AtomicBool,
    /// Aborting it kills the helper, though not its commands.
    process: AbortOnDropHandle<()>,
}

impl Helper {
    pub async fn spawn(&self, hg: &Path, invocation: Invocation, descriptors: Descriptors) -> Result<Child> {
        let descriptors = Arc::new(descriptors);
        let helper = self.running(hg, None).await?;
        let (pid, mut control) = match fork(helper.clone(), descriptors.clone()).await {
            Ok(forked) => forked,
            // The helper leaves when it has been idle for a while.
            Err(_) => fork(self.running(hg, Some(helper)).await?, descriptors).await.doing("start Mercurial")?,
        };
        control.write_all(&request(&invocation)).await.doing("start Mercurial")?;
        Ok(Child { pid, succeeded: async move { control.read_u8().await.is_ok_and(|status| status == 0) }.boxed() })
    }

    /// Starts a helper if there is none, or only the `dead` one.
    async fn running(&self, hg: &Path, dead: Option<Arc<Running>>) -> Result<Arc<Running>> {
        dead.iter().for_each(|dead| dead.process.abort());
        let mut current = self.running.lock().await;
        if let Some(helper) = current.clone().filter(|helper| dead.is_none_or(|dead| !Arc::ptr_eq(helper, &dead))) {
            return Ok(helper);
        }
        let (python, package) = self.installation.get_or_try_init(|| locate(hg)).await?;
        let (ours, theirs) = UnixStream::pair().doing("start Mercurial")?;
        let mut command = Command::new(python);
        command.args(["-I", "-c", "import os; exec(os.environ.pop('HELPER'))", "repoyard-hg-helper", package]);
        command.env_clear().envs(base_environment(Vcs::Hg)).env("HELPER", SCRIPT).current_dir("/").process_group(0);
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).kill_on_drop(true);
        let mut helper = blocking(move || command.spawn().doing("start Mercurial's Python")).await?;
        let process = AbortOnDropHandle::new(tokio::spawn(async move { drop(helper.wait().await) }));
        Ok(current.insert(Arc::new(Running { socket: ours, has_answered: AtomicBool::new(false), process })).clone())
    }
}

async fn locate(hg: &Path) -> Result<(String, String)> {
    let mut command = Command::new(hg);
    command.args(["debuginstall", "--template={pythonexe}\n{hgmodules}\n"]);
    command.env_clear().envs(base_environment(Vcs::Hg)).current_dir("/").stdin(Stdio::null()).kill_on_drop(true);
    let output =
        tokio::time::timeout(START_PATIENCE, command.output()).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
    let output = String::from_utf8_lossy(&output.doing("run hg")?.stdout).into_owned();
    match output.lines().collect::<Vec<_>>()[..] {
        [python, package, ..] => Ok((python.to_owned(), package.to_owned())),
        _ => Err(Error::Setup(
            "`hg debuginstall` does not work; install Mercurial with: apt-get install mercurial".to_owned(),
        )),
    }
}

/// Has the helper fork a child with these descriptors. Returns its id and the socket that it listens to.
async fn fork(helper: Arc<Running>, descriptors: Arc<Descriptors>) -> io::Result<(u32, tokio::net::UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    let receiver = helper.clone();
    let send = move || {
        let passed: Vec<_> = descriptors.0.iter().map(AsRawFd::as_raw_fd).chain([theirs.as_raw_fd()]).collect();
        sendmsg::<()>(
            receiver.socket.as_raw_fd(),
            &[IoSlice::new(b"!")],
            &[ControlMessage::ScmRights(&passed)],
            MsgFlags::MSG_NOSIGNAL,
            None,
        )
    };
    ours.set_nonblocking(true)?;
    let mut control = tokio::net::UnixStream::from_std(ours)?;
    let ask = async {
        tokio::task::spawn_blocking(send).await??;
        control.read_u32().await
    };
    let patience = if helper.has_answered.load(Ordering::Relaxed) { FORK_PATIENCE } else { START_PATIENCE };
    let pid = tokio::time::timeout(patience, ask).await??;
    helper.has_answered.store(true, Ordering::Relaxed);
    Ok((pid, control))
}

/// One line of JSON, in which each byte of a value is the character with its number.
fn request(invocation: &Invocation) -> Vec<u8> {
    fn spell(value: impl AsRef<OsStr>) -> String {
        value.as_ref().as_bytes().iter().copied().map(char::from).collect()
    }
    let request = json!({
        "arguments": invocation.arguments.iter().map(spell).collect::<Vec<_>>(),
        "environment": invocation.environment.iter().map(|(name, value)| [spell(name), spell(value)]).collect::<Vec<_>>(),
        "config": invocation.config.iter().map(|(name, value)| [spell(name), spell(value)]).collect::<Vec<_>>(),
        "directory": spell(&invocation.directory),
    });
    format!("{request}\n").into_bytes()
}
