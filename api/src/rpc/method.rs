//! A method's declaration: its name, typed arguments, result, access rule and handler, all in one place.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use repoyard_base::Error;
use repoyard_domain::Actor;
use repoyard_domain::access::Level;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::arguments::Parameters;
use super::call::Call;
use super::failure::Outcome;
use crate::dialect::{Dialect, Openness};

/// Who may call a method besides site admins, who always may.
///
/// The dispatcher applies the [`Openness`]. The level is applied by the [`Call`] function that loads the object.
#[derive(Clone, Copy)]
pub enum Rule {
    Admin,
    /// Any user. The text says what limits the call.
    User(Openness, &'static str),
    /// The user that the call is about.
    Own(Openness),
    Repo(Level, Openness),
    RepoGroup(Level, Openness),
    UserGroup(Level, Openness),
}

impl Rule {
    pub fn openness(self) -> Option<Openness> {
        match self {
            Self::Admin => None,
            Self::User(openness, _)
            | Self::Own(openness)
            | Self::Repo(_, openness)
            | Self::RepoGroup(_, openness)
            | Self::UserGroup(_, openness) => Some(openness),
        }
    }

    pub fn admits(self, actor: &Actor, dialect: &Dialect) -> bool {
        actor.admin || (!actor.is_anonymous() && self.openness().is_some_and(|openness| openness <= dialect.openness))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Read,
    /// A read of the database alone that shows no repository's tip, lock or mirror health.
    CachedRead,
    /// One that shows those: of the repository that it loads, or else of any.
    CachedRepoRead,
    /// Runs wholly under the write lock.
    Change,
    /// Does slow work first, then takes the write lock itself and checks again under it.
    PreparedChange,
}

type Erased = Box<dyn for<'a> Fn(&'a mut Call, Map<String, Value>) -> BoxFuture<'a, Outcome<Bytes>> + Send + Sync>;

pub struct Method {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub effect: Effect,
    pub rule: Rule,
    pub parameters: Parameters,
    pub result: fn(&mut SchemaGenerator) -> Schema,
    /// For a method that can queue a job, the schema of the job's result.
    pub job_result: Option<fn(&mut SchemaGenerator) -> Schema>,
    pub run: Erased,
}

/// An `async fn(&mut Call, Arguments) -> Outcome<Reply>`.
pub trait Handler<'a, A, R>: Fn(&'a mut Call, A) -> <Self as Handler<'a, A, R>>::Future {
    type Future: Future<Output = Outcome<R>> + Send + 'a;
}

impl<'a, A, R, F: Fn(&'a mut Call, A) -> T, T: Future<Output = Outcome<R>> + Send + 'a> Handler<'a, A, R> for F {
    type Future = T;
}

impl Method {
    /// The doc comments on the arguments' struct and its fields become the method's documentation.
    pub fn new<A, R>(
        name: &'static str,
        effect: Effect,
        rule: Rule,
        handler: impl for<'a> Handler<'a, A, R> + Copy + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned + JsonSchema + Send + 'static,
        R: Serialize + JsonSchema + 'static,
    {
        let run: Erased = Box::new(move |call, arguments| {
            async move {
                let arguments =
                    serde_json::from_value(arguments.into()).map_err(|error| Error::invalid("args", error))?;
                Ok(serde_json::to_vec(&handler(call, arguments).await?).map_err(Error::from)?.into())
            }
            .boxed()
        });
        let mut method = Self {
            name,
            aliases: &[],
            effect,
            rule,
            parameters: Parameters::of::<A>(),
            result: SchemaGenerator::subschema_for::<R>,
            job_result: None,
            run,
        };
        if method.is_change() {
            method.parameters.add::<super::arguments::Repeatable>();
        }
        method
    }

    pub fn also(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    /// Declares that the method can queue a job whose result is a `R`.
    pub fn queues<R: JsonSchema>(mut self) -> Self {
        self.parameters.add::<super::arguments::Waitable>();
        Self { job_result: Some(SchemaGenerator::subschema_for::<R>), ..self }
    }

    pub fn is_change(&self) -> bool {
        matches!(self.effect, Effect::Change | Effect::PreparedChange)
    }
}
