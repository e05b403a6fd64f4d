//! Git's smart HTTP services.

use async_trait::async_trait;
use repoyard_base::Result;
use repoyard_base::clock::Time;

use super::{Git, refs};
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
        command = command.flag("--stateless-rpc").flags(if request.is_post { &[] } else { &["--advertise-refs"] });
        if let Some((_, version)) = request.headers.iter().find(|(name, _)| name == "git-protocol") {
            command = command.env("GIT_PROTOCOL", version);
        }
        command.operand(".").input(request.body).stream().await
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
