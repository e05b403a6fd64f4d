//! What a client of Git LFS is given to show in its next requests.
//!
//! It holds the client's own credential, encrypted, and that is checked at each use. So it ends with any revocation.

use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, header};
use repoyard_base::Result;
use repoyard_base::clock::Time;
use repoyard_base::ids::RepoId;
use repoyard_base::secrets::Vault;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Operation;
use crate::http::{Presented, Problem, Visit};

const SCHEME: &str = "RemoteAuth ";
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub holder: Presented,
    repo: RepoId,
    operation: Operation,
    /// Otherwise it is only for transfers, and so cannot be used to get another.
    opens_api: bool,
    expires_at: Time,
}

impl Ticket {
    pub fn in_header(vault: &Vault, headers: &HeaderMap) -> Result<Option<Self>, Problem> {
        let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let Some(sealed) = value.and_then(|value| value.strip_prefix(SCHEME)) else { return Ok(None) };
        let ticket = vault.unseal(sealed).ok().and_then(|text| serde_json::from_str::<Self>(text.expose()).ok());
        let ticket = ticket.filter(|ticket| Time::now() < ticket.expires_at);
        ticket.map(Some).ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, "This token has expired or is not valid"))
    }

    pub(super) fn covers(&self, visit: &Visit, operation: Operation, is_transfer: bool) -> bool {
        let is_within = operation == Operation::Download || self.operation == Operation::Upload;
        self.repo == visit.repo.id && is_within && (is_transfer || self.opens_api)
    }
}

/// Tells a client where to send its next requests, and with what.
pub(super) struct Directions {
    base: String,
    /// `None` for a client that shows nothing, or that a proxy lets in.
    authorization: Option<String>,
}

impl Directions {
    pub fn new(visit: &Visit, operation: Operation, opens_api: bool) -> Result<Self> {
        let holder = visit.presented.clone();
        let is_needed = !matches!(holder, Presented::Nothing) && visit.client.vouched.is_none();
        let ticket = Ticket { holder, repo: visit.repo.id, operation, opens_api, expires_at: Time::now() + LIFETIME };
        let sealed = visit.app.yard.vault.seal(&serde_json::to_string(&ticket)?)?;
        Ok(Self {
            // By id, so that a rename does not end a transfer.
            base: format!("{}/_{}.git/info/lfs", visit.client.base_url, visit.repo.id),
            authorization: is_needed.then(|| format!("{SCHEME}{sealed}")),
        })
    }

    pub fn has_token(&self) -> bool {
        self.authorization.is_some()
    }

    pub fn to(&self, rest: &str) -> Value {
        let header = self.authorization.as_ref().map_or_else(|| json!({}), |value| json!({"Authorization": value}));
        json!({"href": format!("{}{rest}", self.base), "header": header, "expires_in": LIFETIME.as_secs()})
    }
}
