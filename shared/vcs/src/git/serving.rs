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
            Service::Push => self.command("receive-pack").config("receive.updateServerInfo", false),
        };
        command = command.flag("--stateless-rpc").flags(if request.is_post { &[] } else { &["--advertise-refs"] });
        if let Some((_, version)) = request.headers.iter().find(|(name, _)| name == "git-protocol") {
            command = command.env("GIT_PROTOCOL", version);
        }
        command.operand(".").input(request.body).stream().await
    }

    /// Points a HEAD that leads nowhere at a branch that was just pushed.
    async fn after_push(&self, before: &RefMap, _: Time) -> Result<()> {
        let (head, now) = self.read(|_, repository| Ok((refs::head(repository)?, refs::movable(repository)?))).await?;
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
