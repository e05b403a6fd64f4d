//! Git's smart HTTP services.

use async_trait::async_trait;
use repoyard_base::Result;
use repoyard_base::clock::Time;

use super::{Git, layout, refs};
use crate::replay;
use crate::*;

#[async_trait]
impl Serving for Git {
    async fn serve(&self, request: WireRequest) -> Result<ByteStream> {
        let mut command = match request.service {
            // A partial clone asks for single blobs later.
            Service::Fetch => self
                .command("upload-pack")
                .config("uploadpack.allowFilter", true)
                .config("uploadpack.allowAnySHA1InWant", true),
            Service::Push => self
                .command("receive-pack")
                .config("receive.updateServerInfo", false)
                .config("receive.advertisePushOptions", true),
        };
        if !request.is_dialogue {
            command = command.flag("--stateless-rpc").flags(if request.is_post { &[] } else { &["--advertise-refs"] });
        }
        if let Some((_, version)) = request.headers.iter().find(|(name, _)| name == "git-protocol") {
            command = command.env("GIT_PROTOCOL", version);
        }
        let body = if let Input::Bytes(body) = &request.body { &body[..] } else { &[] };
        let mentions = |line: &[u8]| body.windows(line.len()).any(|window| window == line);
        // A client that has some history asks what no other does.
        let question = request.question().filter(|_| request.service == Service::Fetch && !mentions(b"have "));
        let expected_bytes = match request.size {
            _ if question.is_none() || !mentions(b"want ") => 0,
            Some(size) => size,
            None => self.size().await?,
        };
        let start = command.operand(".").input(request.body).stream();
        let Some(question) = question else { return start.await };
        let request = replay::Request {
            repository: self.path.clone(),
            question,
            version: layout::version,
            expected_bytes,
            good_start: b"",
        };
        self.tools.0.replays.answer(request, start).await
    }

    /// Also points a HEAD that leads nowhere at a branch that was just pushed.
    async fn after_push(&self, before: &RefMap, started: Time) -> Result<()> {
        self.sync_since(started).await?;
        let head = self.files("read the repository", refs::head).await?;
        let now = self.movable_refs().await?;
        let pushed = now
            .iter()
            .filter(|(name, id)| name.starts_with(refs::HEADS) && before.get(*name) != Some(id))
            .map(|(name, _)| name);
        let best = pushed.min_by_key(|name| !["main", "master"].contains(&&name[refs::HEADS.len()..]));
        match best.filter(|_| head.is_some_and(|head| !now.contains_key(&head))) {
            Some(branch) => self.set_default_branch(branch).await,
            None => Ok(()),
        }
    }
}
