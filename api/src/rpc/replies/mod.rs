//! The shapes of results. Their doc comments go into the OpenRPC document.

pub mod changeset;
pub mod job;
pub mod repo;
pub mod user;

use std::borrow::Cow;

use repoyard_base::clock::Time;
use repoyard_base::secrets::Vault;
use repoyard_domain::Actor;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Serialize, Serializer};

use crate::dialect::Dialect;

/// Whom a reply is for.
pub struct Viewer<'a> {
    pub actor: &'a Actor,
    pub dialect: &'static Dialect,
    pub vault: &'a Vault,
}

#[derive(Serialize, JsonSchema)]
pub struct Done {
    pub msg: String,
    pub success: bool,
}

impl Done {
    pub fn new(msg: String) -> Self {
        Self { msg, success: true }
    }
}

/// One of two shapes, as the dialect decides.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(inline)]
pub enum Either<A, B> {
    This(A),
    That(B),
}

impl<A, B> Either<A, B> {
    pub fn pick(is_first: bool, first: A, second: B) -> Self {
        if is_first { Self::This(first) } else { Self::That(second) }
    }
}

/// A time in UTC, written without a zone as the old servers do.
#[derive(Clone)]
pub struct Date(pub Time);

impl Serialize for Date {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0.iso())
    }
}

impl JsonSchema for Date {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Date".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "title": "date"})
    }
}
