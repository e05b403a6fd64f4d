//! Mercurial's HTTP protocol, answered by hgweb as a CGI program.

use async_trait::async_trait;

use super::{Hg, layout};
use crate::Result;
use crate::clock::Time;
use crate::vcs::*;

#[async_trait]
impl Serving for Hg {
    async fn serve(&self, request: WireRequest) -> Result<ByteStream> {
        let is_publishing = self.files("read the repository", |path| Ok(layout::is_publishing(path))).await?;
        // hgweb checks this for every command, including those wrapped in a `batch`.
        let pushers = if request.service == Service::Push { "*" } else { "" };
        let mut command = self.command("hgweb").config("web.allow-push", pushers).config("web.push_ssl", false);
        command = command.config("phases.publish", is_publishing).config("server.streamunbundle", true);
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
        variables
            .into_iter()
            .fold(command, |command, (name, value)| command.env(name, value))
            .input(request.body)
            .stream()
            .await
    }

    async fn after_push(&self, _: &RefMap, started: Time) -> Result<()> {
        // hgweb leaves the journal behind if it was cut off.
        self.heal().await?;
        self.sync_since(started).await
    }
}
