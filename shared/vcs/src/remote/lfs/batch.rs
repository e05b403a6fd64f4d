//! Finds an upstream's LFS server, and asks it what to do for some files.

use std::collections::{BTreeMap, HashMap};

use hyper::Method;
use percent_encoding::percent_decode_str;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Server;
use super::request::Payload;
use crate::Pointer;
use crate::command::Command;
use crate::remote::Contact;

const MOST_ANSWER_BYTES: usize = 8 << 20;
const NO_SERVER: &str = "the upstream does not serve Git LFS";

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Download,
    Upload,
}

impl Operation {
    fn word(self) -> &'static str {
        match self {
            Self::Download => "download",
            Self::Upload => "upload",
        }
    }
}

/// A request that the upstream asks for.
#[derive(Deserialize)]
pub(super) struct Action {
    pub href: String,
    pub header: Option<BTreeMap<String, String>>,
}

pub(super) enum Verdict {
    Transfer { action: Action, verify: Option<Action> },
    NothingToDo,
    Absent,
    Refused(String),
}

#[derive(Deserialize)]
struct Answer {
    objects: Vec<Object>,
}

#[derive(Deserialize)]
struct Object {
    oid: String,
    actions: Option<HashMap<String, Option<Action>>>,
    error: Option<Objection>,
}

#[derive(Deserialize)]
struct Objection {
    code: u16,
    #[serde(default)]
    message: String,
}

pub(super) fn describe(pointer: &Pointer) -> Value {
    json!({"oid": pointer.id, "size": pointer.size})
}

impl Server<'_> {
    /// A verdict for each, or why there is no server to ask.
    pub(super) async fn ask(&self, operation: Operation, batch: &[Pointer]) -> Result<Result<Vec<Verdict>, String>> {
        let mut endpoint = match self.endpoint(operation).await? {
            Ok(endpoint) => endpoint,
            Err(reason) => return Ok(Err(reason)),
        };
        endpoint.href = format!("{}/objects/batch", endpoint.href.trim_end_matches('/'));
        let objects: Vec<_> = batch.iter().map(describe).collect();
        let question = json!({"operation": operation.word(), "transfers": ["basic"], "objects": objects});
        let reply = self.request(Method::POST, &endpoint, Payload::Json(&question)).await?;
        // Kallithea answers a POST that it does not know with 404, and other servers in these ways.
        if reply.is_absent() || matches!(reply.status(), 400 | 405 | 406 | 415 | 501) {
            return Ok(Err(NO_SERVER.to_owned()));
        }
        let text = self.require_success(reply).await?.start(MOST_ANSWER_BYTES).await?;
        let Ok(Answer { objects }) = serde_json::from_slice(&text) else { return Ok(Err(NO_SERVER.to_owned())) };
        let mut objects: HashMap<_, _> = objects.into_iter().map(|object| (object.oid.clone(), object)).collect();
        batch
            .iter()
            .map(|pointer| self.judge(operation, objects.remove(pointer.id.as_str())))
            .collect::<Result<_>>()
            .map(Ok)
    }

    fn judge(&self, operation: Operation, object: Option<Object>) -> Result<Verdict> {
        let Some(Object { actions, error, .. }) = object else { return Ok(Verdict::Absent) };
        let mut actions = actions.unwrap_or_default();
        Ok(match (error, actions.remove(operation.word()).flatten()) {
            (Some(Objection { code: 404 | 410, .. }), _) => Verdict::Absent,
            (Some(Objection { code, message }), _) => {
                let message = format!("the upstream refused it with {code}: {}", self.scrub(&message));
                if code >= 500 || code == 429 {
                    return Err(Error::Upstream { message, passing: true });
                }
                Verdict::Refused(message)
            }
            (None, Some(action)) => Verdict::Transfer { action, verify: actions.remove("verify").flatten() },
            (None, None) => Verdict::NothingToDo,
        })
    }

    /// The upstream's words, fit to be shown.
    pub(super) fn scrub(&self, words: &str) -> String {
        let line = words.replace(char::is_control, " ");
        shorten(self.checked.upstream.scrub_line(&line).trim(), 200)
    }

    async fn endpoint(&self, operation: Operation) -> Result<Result<Action, String>> {
        let upstream = &self.checked.upstream;
        if upstream.is_ssh() {
            return self.authenticate(operation).await;
        }
        if !upstream.is_http() {
            return Ok(Err("Git LFS needs an `http`, `https` or `ssh` address".to_owned()));
        }
        let url = upstream.plain_url();
        let repository = url.as_str().trim_end_matches('/');
        let href = format!("{}.git/info/lfs", repository.strip_suffix(".git").unwrap_or(repository));
        Ok(Ok(Action { href, header: None }))
    }

    /// Runs `git-lfs-authenticate` at an SSH upstream, which names its HTTP address and a token.
    async fn authenticate(&self, operation: Operation) -> Result<Result<Action, String>> {
        let upstream = &self.checked.upstream;
        let url = upstream.plain_url();
        let path = percent_decode_str(url.path()).decode_utf8_lossy();
        let is_relative = upstream.scp_style().is_some_and(|address| !address.contains(":/"));
        let path = if is_relative { path.trim_start_matches('/') } else { &path };
        let command = format!("git-lfs-authenticate '{}' {}", path.replace('\'', r"'\''"), operation.word());
        let user = percent_decode_str(url.username()).decode_utf8_lossy();
        let host = upstream.host().trim_matches(['[', ']']);
        let destination = if user.is_empty() { host.to_owned() } else { format!("{user}@{host}") };
        let run = |contact: &Contact| {
            // Git runs the same line as for its own transfers, with these arguments added.
            let alias = format!("!{}", contact.ssh_command().unwrap_or_default());
            let mut ssh = Command::git(self.tools, "ask-over-ssh").config("alias.ask-over-ssh", alias);
            if let Some(port) = url.port() {
                ssh = ssh.option("-oPort", port.to_string());
            }
            contact.watch(ssh).operand(&destination).operand(&command)
        };
        match Contact::open(self.tools, self.transfer).await?.run(run).await? {
            Ok(output) => Ok(serde_json::from_slice(&output).map_err(|_| NO_SERVER.to_owned())),
            Err(refused) if refused.said.starts_with("ssh: ") => Err(refused.error),
            Err(refused) => Ok(Err(format!("{NO_SERVER}: {}", self.scrub(&refused.said)))),
        }
    }
}
