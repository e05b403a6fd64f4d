//! What all pages of a repository share.

use axum::response::Response;
use repoyard_base::Result;
use repoyard_domain::access::Level;
use repoyard_domain::repos::{self, Repo};
use repoyard_vcs::Backend;

use crate::console::page::{Frame, Viewer};
use crate::http::Visit;
use crate::http::url::encode_path;

pub struct Place {
    pub visit: Visit,
    pub viewer: Viewer,
}

/// The values of `repo/frame.html`.
pub struct Head {
    pub repo: Repo,
    /// The repository's address, with the prefix.
    pub home: String,
    pub tab: &'static str,
    pub is_admin: bool,
    /// `None` if the visitor cannot follow it.
    pub is_followed: Option<bool>,
}

impl Place {
    pub fn of(visit: Visit) -> Self {
        let Visit { app, client, actor, request, .. } = &visit;
        let viewer = Viewer::new(app.clone(), client.clone(), Some(actor.clone()), &request.headers, &request.uri);
        Self { visit, viewer }
    }

    pub fn repo(&self) -> &Repo {
        &self.visit.repo
    }

    pub fn open(&self) -> Result<Box<dyn Backend>> {
        self.repo().open(&self.visit.app.yard)
    }

    pub fn home(&self) -> String {
        format!("{}/{}", self.visit.app.yard.settings.url_prefix, encode_path(&self.repo().name))
    }

    /// To another page of the repository. `rest` is encoded.
    pub fn redirect(&self, rest: &str) -> Response {
        self.viewer.redirect(&format!("/{}{rest}", encode_path(&self.repo().name)), None)
    }

    pub async fn surroundings(&self, tab: &'static str) -> Result<(Frame, Head)> {
        let repo = self.repo().clone();
        let mut is_followed = None;
        if self.viewer.may_call("follow_repo") {
            is_followed = Some(repos::is_followed(&mut self.viewer.session(), repo.id, self.visit.actor.id).await?);
        }
        let is_admin = repo.level == Level::Admin && self.viewer.user().is_ok();
        Ok((self.viewer.frame("repos").await, Head { home: self.home(), repo, tab, is_admin, is_followed }))
    }

    /// The revision of a page whose address has none: `landing_rev` if one was chosen, else what a clone checks out.
    pub async fn opening_revision(&self, backend: &dyn Backend) -> Result<String> {
        let landing = &self.repo().landing_rev;
        if landing != "rev:tip" && repoyard_vcs::Revision::parse(landing).find(backend).await?.is_some() {
            return Ok(landing.clone());
        }
        let refs = backend.refs().await?;
        let bookmark = refs.bookmarks.contains_key("@").then(|| "@".to_owned());
        Ok(bookmark.or_else(|| refs.default_branch.clone()).unwrap_or_else(|| "tip".to_owned()))
    }
}
