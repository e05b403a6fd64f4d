//! Pushes: what one that arrives would do, and what one that we send may do.

use async_trait::async_trait;
use repoyard_base::Result;
use serde::Deserialize;

use crate::{Transfer, WireRequest};

/// A push mirror names in this header the repositories that a change has been through.
pub const VIA_HEADER: &str = "repoyard-via";
/// The answer of a repository that finds itself there.
pub const LOOP_DETECTED: u16 = 508;

#[async_trait]
pub trait Pushing: Send + Sync {
    /// What a push would do to branches, bookmarks and tags. It changes nothing, but the caller is the only writer.
    async fn rehearse(&self, request: &WireRequest) -> Result<Vec<RefChange>>;

    /// The reply with which a client shows why its push was refused.
    async fn refuse(&self, request: &WireRequest, reason: &str) -> Result<Vec<u8>>;

    /// Pushes what a clone would get to the transfer's source. It writes nothing here and needs no lock.
    async fn send(&self, transfer: Transfer<'_>, manner: Manner<'_>) -> Result<()>;
}

#[derive(Clone, Copy)]
pub struct Manner<'a> {
    /// Whether work that only the target has may be replaced.
    pub overwrites: bool,
    /// Whether refs that only the target has are deleted.
    pub deletes: bool,
    /// The value of [`VIA_HEADER`].
    pub via: &'a str,
}

#[derive(Debug, Deserialize)]
pub struct RefChange {
    /// Of a branch or bookmark, unless `is_tag`.
    pub name: String,
    pub is_tag: bool,
    pub step: Step,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Step {
    /// It is new, or keeps all its history.
    Advance,
    /// For Mercurial also a further head of a branch, or one that is made obsolete. For a tag, any move.
    Force,
    /// For Mercurial also closing a branch.
    Delete,
}
