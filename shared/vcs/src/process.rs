//! A running `git` or `hg`, tied to its owner's life.
//!
//! Each process group holds the read end of a pipe, the lifeline, with the kernel told to send the
//! group SIGKILL when that pipe closes. So dropping a [`Process`] ends the group, and so does the
//! death of this program, even by SIGKILL.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use repoyard_base::scratch::Workspace;
use repoyard_base::{Error, IoContext, Progress, Result, blocking};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::pipe;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::failure::{self, Exit};
use super::{Input, watch};

const CHUNK_BYTES: usize = 64 << 10;
/// Once a program has written so much, its output is read in pieces of this size.
const BULK_BYTES: usize = 256 << 10;
const BULK_PIPE_BYTES: i32 = 1 << 20;
const MOST_OUTPUT_BYTES: usize = 512 << 20;
const KEPT_ERROR_BYTES: usize = 4096;

pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// Our ends of a process's pipes.
pub(super) struct Pipes {
    feeder: Option<AbortOnDropHandle<()>>,
    stdout: pipe::Receiver,
    stderr: pipe::Receiver,
    lifeline: OwnedFd,
}

/// The process's ends: standard input, output and error, and the lifeline.
pub(super) struct Descriptors(pub [OwnedFd; 4]);

pub(super) struct Child {
    /// Also the id of its process group.
    pub pid: u32,
    pub succeeded: BoxFuture<'static, bool>,
}

impl Pipes {
    pub fn open(input: Input) -> Result<(Self, Descriptors)> {
        let open = || {
            let (stdin, feeder): (OwnedFd, _) = match input {
                Input::Nothing => (File::open("/dev/null")?.into(), None),
                Input::File(file) => (file.into(), None),
                Input::Bytes(bytes) => {
                    let (read, write) = io::pipe()?;
                    let mut write = pipe::Sender::from_owned_fd(write.into())?;
                    // A program that stops reading says why by its exit.
                    let feed = async move { drop(write.write_all(&bytes).await) };
                    (read.into(), Some(AbortOnDropHandle::new(tokio::spawn(feed))))
                }
            };
            let stdout = io::pipe()?;
            let stderr = io::pipe()?;
            let lifeline = io::pipe()?;
            let receiver = |end: io::PipeReader| pipe::Receiver::from_owned_fd(end.into());
            let ours =
                Self { feeder, stdout: receiver(stdout.0)?, stderr: receiver(stderr.0)?, lifeline: lifeline.1.into() };
            io::Result::Ok((ours, Descriptors([stdin, stdout.1.into(), stderr.1.into(), lifeline.0.into()])))
        };
        open().doing("open pipes")
    }
}

impl Descriptors {
    pub fn duplicate(&self) -> io::Result<Self> {
        let [stdin, stdout, stderr, lifeline] = &self.0;
        Ok(Self([stdin.try_clone()?, stdout.try_clone()?, stderr.try_clone()?, lifeline.try_clone()?]))
    }

    pub async fn spawn(self, mut command: tokio::process::Command) -> Result<Child> {
        let [stdin, stdout, stderr, lifeline] = self.0;
        command.stdin(stdin).stdout(stdout).stderr(stderr).process_group(0);
        let raw = lifeline.as_raw_fd();
        // SAFETY: the closure makes only async-signal-safe calls, on a descriptor that outlives the spawn.
        #[expect(unsafe_code)]
        unsafe {
            command.pre_exec(move || tie_group_to(raw))
        };
        let mut child = blocking(move || {
            let _open = lifeline;
            command.spawn().map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => {
                    Error::Vcs("the repository's folder, or the program to read it, is missing".to_owned())
                }
                _ => Error::Io { doing: "start a program".to_owned(), source: error },
            })
        })
        .await?;
        let pid = child.id().unwrap_or_default();
        Ok(Child { pid, succeeded: async move { child.wait().await.is_ok_and(|status| status.success()) }.boxed() })
    }
}

#[expect(unsafe_code)]
fn tie_group_to(lifeline: RawFd) -> io::Result<()> {
    const F_SETSIG: libc::c_int = 10;
    // SAFETY: getpid cannot fail, and these fcntl commands take a plain integer.
    unsafe {
        let steps = [
            (libc::F_SETOWN, -libc::getpid()),
            (F_SETSIG, libc::SIGKILL),
            (libc::F_SETFL, libc::O_ASYNC),
            (libc::F_SETFD, 0),
        ];
        if steps.into_iter().any(|(command, value)| libc::fcntl(lifeline, command, value) == -1) {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// Git writes a pack in small pieces. Waking up for each costs as much as making the pack, so they are left to gather.
#[derive(Default)]
struct Pace {
    read: usize,
    is_bulk: bool,
    has_caught_up: bool,
}

impl Pace {
    fn chunk_bytes(&self) -> usize {
        if self.is_bulk { BULK_BYTES } else { CHUNK_BYTES }
    }

    fn note(&mut self, count: usize, pipe: &pipe::Receiver) {
        if self.read < BULK_BYTES && self.read + count >= BULK_BYTES {
            self.is_bulk = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(BULK_PIPE_BYTES)).is_ok();
        }
        self.read = self.read.saturating_add(count);
        self.has_caught_up = self.is_bulk && count < BULK_BYTES;
    }
}

pub(super) struct Process {
    name: String,
    child: Child,
    stdout: pipe::Receiver,
    errors: AbortOnDropHandle<String>,
    lifeline: OwnedFd,
    deadline: Instant,
    stall_limit: Option<Duration>,
    pace: Pace,
    _feeder: Option<AbortOnDropHandle<()>>,
}

impl Process {
    pub fn new(
        name: String,
        pipes: Pipes,
        child: Child,
        deadline: Duration,
        watch: Option<(Progress, Duration)>,
    ) -> Self {
        let Pipes { feeder, stdout, stderr, lifeline } = pipes;
        let (progress, stall_limit) = watch.unzip();
        let errors = AbortOnDropHandle::new(tokio::spawn(read_errors(stderr, progress)));
        Self {
            name,
            child,
            stdout,
            errors,
            lifeline,
            deadline: Instant::now() + deadline,
            stall_limit,
            pace: Pace::default(),
            _feeder: feeder,
        }
    }

    async fn read(&mut self) -> Result<Option<Bytes>> {
        if self.pace.has_caught_up {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let mut chunk = BytesMut::with_capacity(self.pace.chunk_bytes());
        let count = wait(&self.name, self.child.pid, self.deadline, self.stdout.read_buf(&mut chunk)).await?;
        let count = count.doing("read a program's output")?;
        self.pace.note(count, &self.stdout);
        Ok((count > 0).then(|| chunk.freeze()))
    }

    async fn finish(self) -> Result<Exit> {
        let is_success = wait(&self.name, self.child.pid, self.deadline, self.child.succeeded).await?;
        // This ends whatever it left running, and with that its standard error.
        drop(self.lifeline);
        let errors = tokio::time::timeout(Duration::from_secs(1), self.errors).await.ok().and_then(Result::ok);
        Ok(Exit { name: self.name, is_success, errors: errors.unwrap_or_default() })
    }

    pub async fn collect(mut self) -> Result<(Vec<u8>, Exit)> {
        let group = self.child.pid;
        let stall_limit = self.stall_limit;
        let collect = async {
            let mut output = Vec::new();
            while let Some(chunk) = self.read().await? {
                output.extend_from_slice(&chunk);
                if output.len() > MOST_OUTPUT_BYTES {
                    return Err(Error::Limit(format!("`{}` gave more than {} MB", self.name, MOST_OUTPUT_BYTES >> 20)));
                }
            }
            Ok((output, self.finish().await?))
        };
        match stall_limit {
            None => collect.await,
            Some(limit) => tokio::select! {
                result = collect => result,
                () = watch::stalled(group, limit) => Err(failure::stalled(limit)),
            },
        }
    }

    pub fn into_stream(self, workspace: Arc<dyn Workspace>) -> ByteStream {
        let next = |(mut process, workspace): (Self, Arc<dyn Workspace>)| async move {
            match process.read().await? {
                Some(chunk) => Ok(Some((chunk, (process, workspace)))),
                None => process
                    .finish()
                    .await
                    .and_then(|exit| if exit.is_success { Ok(None) } else { Err(failure::local(&*workspace, &exit)) }),
            }
        };
        stream::try_unfold((self, workspace), next).boxed()
    }
}

/// Waits for something from a process group, until the deadline or until the group turns out to be frozen.
async fn wait<T>(name: &str, group: u32, deadline: Instant, event: impl Future<Output = T>) -> Result<T> {
    tokio::select! {
        biased;
        event = timeout_at(deadline, event) => event.map_err(|_| Error::Vcs(format!("`{name}` took too long and was ended"))),
        () = watch::frozen(group) => Err(Error::Stuck(format!("`{name}` was frozen by a signal, and so was ended"))),
    }
}

async fn read_errors(mut stderr: pipe::Receiver, progress: Option<Progress>) -> String {
    let mut kept = Vec::new();
    let mut line = Vec::new();
    let mut chunk = [0; 1024];
    while let Ok(count @ 1..) = stderr.read(&mut chunk).await {
        for &byte in &chunk[..count] {
            line.push(byte);
            if byte == b'\n' || byte == b'\r' {
                match progress.as_ref().zip(failure::parse_progress(&line)) {
                    Some((progress, (phase, percent))) => progress.set(phase, percent),
                    None => kept.extend_from_slice(&line),
                }
                line.clear();
            }
        }
        line.truncate(KEPT_ERROR_BYTES);
        // Whole lines only: half of an echoed password could not be recognised and masked.
        while kept.len() > 2 * KEPT_ERROR_BYTES {
            kept.drain(..=kept.iter().position(|byte| b"\r\n".contains(byte)).unwrap_or(kept.len() - 1));
        }
    }
    String::from_utf8_lossy(&[kept, line].concat()).into_owned()
}
