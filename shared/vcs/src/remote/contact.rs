//! One transfer's dealings with the other side. The real tool does the talking; redirects and refusals are judged here.

use std::path::PathBuf;
use std::time::Duration;

use repoyard_base::scratch::Scratch;
use repoyard_base::{Error, IoContext, Result, blocking, files};

use super::refusal::{self, Reply};
use super::{Checked, MOST_REDIRECTS, Network, ssh};
use crate::command::Command;
use crate::{Source, Tools, Transfer, failure};

const AUTHORITIES: &str = "authorities.pem";
const SSH_KEY: &str = "ssh-key";

pub(crate) struct Contact<'a> {
    tools: &'a Tools,
    transfer: Transfer<'a>,
    scratch: Box<dyn Scratch>,
    /// Where redirects have led.
    redirected: Option<Source>,
    redirects: usize,
}

/// A program that ran, and failed.
pub(crate) struct Refused {
    pub error: Error,
    /// Its own words and the upstream's, not fit to be shown.
    pub said: String,
    /// Of the last HTTP reply.
    pub status: Option<u16>,
}

impl From<Refused> for Error {
    fn from(refused: Refused) -> Self {
        refused.error
    }
}

impl<'a> Contact<'a> {
    pub async fn open(tools: &'a Tools, transfer: Transfer<'a>) -> Result<Self> {
        let scratch = tools.0.workspace.scratch().await?;
        let contact = Self { tools, transfer, scratch, redirected: None, redirects: 0 };
        if let Some(file) = contact.authorities() {
            let own = tools.network().own_authorities.clone();
            blocking(move || Network::write_authorities(&own, &file).doing("read the certificate authorities")).await?;
        }
        if contact.ssh_command().is_some() {
            let identity = tools.network().identity.clone();
            let file = contact.path(SSH_KEY);
            blocking(move || identity.write(&file).doing("write to staging")).await?;
        }
        Ok(contact)
    }

    pub fn source(&self) -> &Source {
        self.redirected.as_ref().unwrap_or(self.transfer.source)
    }

    fn remote(&self) -> Option<&Checked> {
        self.source().remote()
    }

    /// A place in staging.
    pub fn path(&self, entry: &str) -> PathBuf {
        self.scratch.path(entry)
    }

    pub fn into_scratch(self) -> Box<dyn Scratch> {
        self.scratch
    }

    /// Where the program notes the headers of HTTP replies.
    pub fn trace_file(&self) -> PathBuf {
        self.path("trace")
    }

    /// The file of authorities to trust, unless the program's own choice will do.
    pub fn authorities(&self) -> Option<PathBuf> {
        let is_needed = self.remote()?.upstream.is_http() && !self.tools.network().own_authorities.is_empty();
        is_needed.then(|| self.path(AUTHORITIES))
    }

    pub fn ssh_command(&self) -> Option<String> {
        let checked = self.remote().filter(|checked| checked.upstream.is_ssh())?;
        Some(ssh::command(checked, &self.path(SSH_KEY), &self.tools.0.workspace.own("known_hosts")))
    }

    pub fn stall_limit(&self) -> Duration {
        self.transfer.stall_limit
    }

    /// Has the command report its progress, and ends it if it stalls.
    pub fn watch(&self, command: Command) -> Command {
        // Reads over HTTP cannot be seen from outside, so there the program applies the limit and this is a backstop.
        let limit = match self.remote() {
            Some(checked) if !checked.upstream.is_http() => self.stall_limit(),
            _ => (10 * self.stall_limit()).max(Duration::from_secs(120)),
        };
        command.watched(self.transfer.progress, limit)
    }

    /// The upstream's words, without anything of the credentials.
    pub fn scrub(&self, words: &str) -> String {
        let remote = self.transfer.source.remote();
        remote.map_or_else(|| words.to_owned(), |checked| checked.upstream.scrub_line(words))
    }

    /// Runs a command against the source, and again wherever that redirects to.
    pub async fn run(&mut self, command: impl Fn(&Self) -> Command) -> Result<Result<Vec<u8>, Refused>> {
        loop {
            let (output, exit) = command(self).run().await?;
            let trace = self.trace_file();
            if exit.is_success {
                return Ok(Ok(output));
            }
            let take_trace = move || Ok(std::fs::read(&trace).and_then(|text| files::remove(&trace).map(|()| text)));
            let reply = Reply::last_in(&blocking(take_trace).await?.unwrap_or_default());
            match reply.as_ref().and_then(Reply::redirect) {
                Some(location) => self.follow(location).await?,
                None => {
                    let status = reply.as_ref().map(|reply| reply.status);
                    let error = failure::full_disk(&exit).unwrap_or_else(|| self.explain(reply, &exit.errors));
                    return Ok(Err(Refused { error, said: exit.errors, status }));
                }
            }
        }
    }

    async fn follow(&mut self, location: &str) -> Result<()> {
        let lasting = |message: String| Error::Upstream { message, passing: false };
        let (Some(first), Some(current)) = (self.transfer.source.remote(), self.remote()) else {
            return Err(Error::internal("only an upstream can redirect"));
        };
        if self.redirects >= MOST_REDIRECTS {
            return Err(lasting(format!("the upstream redirects more than {MOST_REDIRECTS} times")));
        }
        let next = current.upstream.redirected(location, &first.upstream).map_err(lasting)?;
        let checked = self.tools.network().check(next).await.map_err(|error| match error {
            Error::Invalid { cause, .. } => lasting(format!("the upstream redirects to a forbidden address: {cause}")),
            error => error,
        })?;
        self.redirected = Some(Source::Remote(checked.into()));
        self.redirects += 1;
        Ok(())
    }

    fn explain(&self, reply: Option<Reply>, errors: &str) -> Error {
        let shown = match self.transfer.source {
            // The reader of this message may have no right to know the parent's name.
            Source::Local(path) => errors.replace(&*path.to_string_lossy(), "the parent"),
            Source::Remote(checked) => checked.upstream.scrub(errors),
        };
        let words = failure::last_words(&self.tools.0.workspace.hide_root(&shown));
        let cause = refusal::judge(reply.map(|reply| reply.status), errors, self.ssh_command().is_some());
        let has_credentials =
            |checked: Option<&Checked>| checked.is_some_and(|checked| checked.upstream.basic_token().is_some());
        let message = match (&cause, self.remote()) {
            (refusal::Cause::Stalled, _) => return failure::stalled(self.stall_limit()),
            (refusal::Cause::Status(status @ (401 | 403 | 404)), Some(now))
                if has_credentials(self.transfer.source.remote()) && !has_credentials(Some(now)) =>
            {
                format!(
                    "the upstream redirects to {}, which is not sent the credentials and answered HTTP {status}; if you trust it, set `clone_uri` to it",
                    now.upstream
                )
            }
            (refusal::Cause::Status(status), _) => format!("{}: {words}", refusal::meaning(*status)),
            (refusal::Cause::KeyRefused, _) => {
                format!(
                    "the upstream refused the server's SSH key; let this one read it: `{}`",
                    self.tools.network().ssh_public_key()
                )
            }
            (refusal::Cause::HostKeyChanged, Some(now)) => format!(
                "the upstream's SSH host key has changed. If that is expected, run `ssh-keygen -R '{}' -f FILE` for \
                 .repoyard/known_hosts in the repository root and for ~/.ssh/known_hosts",
                ssh::host_alias(now)
            ),
            (refusal::Cause::Untrusted, _) => {
                format!(
                    "the upstream's certificate is not trusted (for a private authority, set `upstream_ca_file`): {words}"
                )
            }
            _ => format!("the transfer failed: {words}"),
        };
        Error::Upstream { message: message.trim_end_matches(": ").to_owned(), passing: cause.may_pass() }
    }
}
