//! A request for a repository.

use axum::http::request::Parts;
use repoyard_base::Error;
use repoyard_domain::Actor;
use repoyard_domain::repos::{self, Repo};
use tokio::sync::OwnedSemaphorePermit;

use super::url::Query;
use super::{Client, Presented, Problem};
use crate::state::App;

/// A request for a repository that the caller may read.
pub struct Visit {
    pub app: App,
    pub client: Client,
    pub request: Parts,
    pub query: Query,
    pub presented: Presented,
    pub actor: Actor,
    pub repo: Repo,
    /// The parts of the path after the repository's name.
    pub rest: Vec<Vec<u8>>,
    /// The database's generation when the caller was let in.
    pub generation: i64,
}

impl Visit {
    /// Waits for a place among the transfers, and then checks that the caller may still have what they asked for.
    ///
    /// Call it after reading the request's body, which a client can hold back for as long as it likes.
    pub async fn transfer_slot(&self) -> Result<OwnedSemaphorePermit, Problem> {
        let slot = self.app.transfer_slot().await?;
        self.confirm().await.map(|()| slot)
    }

    /// Checks, after a wait, that the caller may still read the repository.
    pub async fn confirm(&self) -> Result<(), Problem> {
        let is_unchanged = self.app.yard.db.version().await?.generation == self.generation;
        if is_unchanged && self.actor.expiring_key().is_none() {
            return Ok(());
        }
        let actor = self.presented.identify(&self.app, &self.client).await?.actor;
        let now = repos::by_id(&mut self.app.yard.session(), &actor, self.repo.id).await?;
        if self.repo.require_ready().is_ok() {
            now.require_ready()?;
        }
        // Another repository may lie at the old name by now.
        if now.name != self.repo.name {
            return Err(Error::Busy("the repository was moved just now".to_owned()).into());
        }
        Ok(())
    }
}
