//! Mercurial's HTTP protocol, answered by hgweb as a CGI program.

use std::path::Path;

use async_trait::async_trait;
use repoyard_base::Result;
use repoyard_base::clock::Time;

use super::{Hg, layout};
use crate::command::Command;
use crate::replay;
use crate::*;

impl Hg {
    /// All but its input.
    pub(super) fn hgweb(&self, request: &WireRequest, prefers_stream: bool) -> Command {
        // hgweb checks this for every command, including those wrapped in a `batch`.
        let pushers = if request.service == Service::Push { "*" } else { "" };
        let mut command =
            self.command("repoyard-serve").config("web.allow-push", pushers).config("web.push_ssl", false);
        command = command.config("server.streamunbundle", true);
        // A clone then copies the store's files, which takes both sides a fraction of the time.
        command = command.config("server.preferuncompressed", prefers_stream);
        if request.headers.iter().any(|(name, value)| name == "x-hgproto-1" && value == HG_UNCOMPRESSED) {
            command = command.config("server.compressionengines", "none");
        }
        for (name, value) in &request.headers {
            command = command.env(&format!("HTTP_{}", name.to_uppercase().replace('-', "_")), value);
        }
        let variables = [
            ("REQUEST_METHOD", if request.is_post { "POST" } else { "GET" }),
            ("QUERY_STRING", &request.query),
            ("CONTENT_LENGTH", &request.body_length.to_string()),
            ("SCRIPT_NAME", ""),
            ("PATH_INFO", ""),
            ("SERVER_NAME", "localhost"),
            ("SERVER_PORT", "80"),
        ];
        variables.into_iter().fold(command, |command, (name, value)| command.env(name, value))
    }
}

#[async_trait]
impl Serving for Hg {
    async fn serve(&self, request: WireRequest) -> Result<ByteStream> {
        let look = |path: &Path| {
            // A client that gets a stream does not note that the repository has large files.
            let can_stream = layout::plain_store(path).is_some() && !layout::has_standins(path)?;
            Ok((can_stream, layout::inherits_settings(path)?))
        };
        let (can_stream, inherits_settings) = self.files("read the repository", look).await?;
        // The version covers the hgrc, but neither the files that this may take settings from, nor large files.
        let arguments: String =
            request.headers.iter().map(|(_, value)| value.as_str()).chain([&*request.query]).collect();
        let is_versioned = !inherits_settings && !arguments.contains("statlfile");
        let question =
            request.question().filter(|_| request.service == Service::Fetch && !request.is_post && is_versioned);
        let expected_bytes = match request.size {
            _ if question.is_none() || !["cmd=getbundle", "cmd=stream_out"].contains(&&*request.query) => 0,
            Some(size) => size,
            None => self.size().await?,
        };
        let start = self.hgweb(&request, can_stream).input(request.body).stream();
        let Some(question) = question else { return start.await };
        let request = replay::Request {
            repository: self.path.clone(),
            question,
            version: layout::version,
            expected_bytes,
            good_start: b"Status: 200",
        };
        self.tools.0.replays.answer(request, start).await
    }

    async fn after_push(&self, _: &RefMap, started: Time) -> Result<()> {
        // hgweb leaves the journal behind if it was cut off.
        self.heal().await?;
        self.finish_write(started).await
    }
}
