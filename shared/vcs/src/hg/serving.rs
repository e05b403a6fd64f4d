//! Mercurial's HTTP protocol, answered by hgweb as a CGI program.

use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use repoyard_base::Result;
use repoyard_base::clock::Time;

use super::{Hg, layout};
use crate::*;

const LARGEST_KEPT_BUNDLE: usize = 4 << 20;

impl Hg {
    /// Passes a reply through, and keeps it if it turns out whole and small.
    fn keeping(&self, reply: ByteStream, key: (PathBuf, String)) -> ByteStream {
        let next = |(mut reply, copy, tools, key): (ByteStream, Option<Vec<u8>>, Tools, (PathBuf, String))| async move {
            let Some(chunk) = reply.try_next().await? else {
                if let Some(whole) = copy.filter(|whole| whole.starts_with(b"Status: 200")) {
                    tools.0.bundles.insert(key.clone(), Bytes::copy_from_slice(&whole), whole.len() + key.1.len());
                }
                return Ok(None);
            };
            let mut copy = copy.filter(|copy| copy.len() + chunk.len() <= LARGEST_KEPT_BUNDLE);
            copy.iter_mut().for_each(|copy| copy.extend_from_slice(&chunk));
            Ok(Some((chunk, (reply, copy, tools, key))))
        };
        stream::try_unfold((reply, Some(Vec::new()), self.tools.clone(), key), next).boxed()
    }

    async fn hgweb(&self, request: WireRequest) -> Result<ByteStream> {
        // hgweb checks this for every command, including those wrapped in a `batch`.
        let pushers = if request.service == Service::Push { "*" } else { "" };
        let mut command =
            self.command("repoyard-serve").config("web.allow-push", pushers).config("web.push_ssl", false);
        command = command.config("server.streamunbundle", true);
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
}

#[async_trait]
impl Serving for Hg {
    async fn serve(&self, request: WireRequest) -> Result<ByteStream> {
        // The stamp covers the hgrc, but not the files that this may take settings from.
        if request.is_post
            || request.query != "cmd=getbundle"
            || self.files("read the repository", layout::inherits_settings).await?
        {
            return self.hgweb(request).await;
        }
        // Making a bundle is most of a clone's cost, and build machines ask for the same one again and again.
        let key = (self.path.clone(), format!("{} {:?}", self.stamp().await?, request.headers));
        match self.tools.0.bundles.get(&key) {
            Some(reply) => Ok(stream::iter([Ok(reply)]).boxed()),
            None => Ok(self.keeping(self.hgweb(request).await?, key)),
        }
    }

    async fn after_push(&self, _: &RefMap, started: Time) -> Result<()> {
        // hgweb leaves the journal behind if it was cut off.
        self.heal().await?;
        self.sync_since(started).await
    }
}
