//! A method's declaration: its name, typed arguments, result, access rule and handler, all in one place.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use repoyard_base::Error;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::arguments::{Parameters, Repeatable, Waitable};
use super::call::Call;
use super::effect::{Cached, Change};
use super::failure::Outcome;
use super::list::List;
use super::rule::{Rule, Users};
use crate::dialect::{Dialect, InDialects};
use crate::state::{Lane, SpoolWriter};

/// A handler that takes and gives JSON.
pub type Erased<T> = Box<dyn for<'a> Fn(&'a mut Call, Map<String, Value>) -> BoxFuture<'a, Outcome<T>> + Send + Sync>;

pub enum Body {
    Read(Erased<Bytes>),
    CachedRead(Erased<Cached<SpoolWriter>>),
    Change(Erased<Change<Bytes>>),
}

pub struct Method {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub rule: Rule,
    pub body: Body,
    /// Otherwise the dispatcher begins a transaction on the whole site before the handler runs.
    pub begins_its_own_transaction: bool,
    /// Where a cached read queues if it has to be computed.
    pub lane: Option<Lane>,
    pub parameters: Parameters,
    pub result: fn(&mut SchemaGenerator) -> Schema,
    /// For a method that can queue a job, the schema of the job's result.
    pub job_result: Option<fn(&mut SchemaGenerator) -> Schema>,
}

/// An `async fn(&mut Call, Arguments) -> Outcome<T>`.
pub trait AsyncFn<'a, A, T>: Fn(&'a mut Call, A) -> <Self as AsyncFn<'a, A, T>>::Future {
    type Future: Future<Output = Outcome<T>> + Send + 'a;
}

impl<'a, A, T, F: Fn(&'a mut Call, A) -> U, U: Future<Output = Outcome<T>> + Send + 'a> AsyncFn<'a, A, T> for F {
    type Future = U;
}

pub trait Handler<A, T>: for<'a> AsyncFn<'a, A, T> + Copy + Send + Sync + 'static {}

impl<A, T, F: for<'a> AsyncFn<'a, A, T> + Copy + Send + Sync + 'static> Handler<A, T> for F {}

/// The doc comments on such a struct and its fields become the method's documentation.
pub trait Arguments: DeserializeOwned + JsonSchema + Send + 'static {}

impl<A: DeserializeOwned + JsonSchema + Send + 'static> Arguments for A {}

pub trait Reply: Serialize + JsonSchema + 'static {}
impl<R: Serialize + JsonSchema + 'static> Reply for R {}

/// A [`Reply`] or a [`List`].
pub trait LongReply: JsonSchema + 'static {
    fn encode(self) -> Outcome<SpoolWriter>;
}

impl<R: Reply> LongReply for R {
    fn encode(self) -> Outcome<SpoolWriter> {
        Ok(Vec::from(to_json(self)?).into())
    }
}

impl<T: Reply> LongReply for List<T> {
    fn encode(self) -> Outcome<SpoolWriter> {
        Ok(self.into_json())
    }
}

/// A method is for site admins alone until [`Self::open_to`] says otherwise.
impl Method {
    pub fn read<A: Arguments, R: Reply>(name: &'static str, handler: impl Handler<A, R>) -> Self {
        Self::new::<A, R>(name, Body::Read(erase(handler, to_json)))
    }

    pub fn cached_read<A: Arguments, R: LongReply>(name: &'static str, handler: impl Handler<A, Cached<R>>) -> Self {
        let encode = |Cached { result, shows }| Ok(Cached { result: R::encode(result)?, shows });
        Self::new::<A, R>(name, Body::CachedRead(erase(handler, encode)))
    }

    /// The handler runs in one transaction with its audit entry.
    pub fn change<A: Arguments, R: Reply>(name: &'static str, handler: impl Handler<A, Change<R>>) -> Self {
        let encode = |Change { result, subject, job }| Ok(Change { result: to_json(result)?, subject, job });
        let mut method = Self::new::<A, R>(name, Body::Change(erase(handler, encode)));
        method.parameters.add::<Repeatable>();
        method
    }

    fn new<A: Arguments, R: JsonSchema>(name: &'static str, body: Body) -> Self {
        Self {
            name,
            aliases: &[],
            rule: Rule::AdminsOnly,
            body,
            begins_its_own_transaction: false,
            lane: None,
            parameters: Parameters::of::<A>(),
            result: SchemaGenerator::subschema_for::<R>,
            job_result: None,
        }
    }

    pub fn open_to(self, users: Users, dialects: InDialects) -> Self {
        Self { rule: Rule::OpenTo(users, dialects), ..self }
    }

    /// For a handler that does slow work first, or needs only one repository to itself. It checks again in its transaction.
    pub fn begins_its_own_transaction(self) -> Self {
        Self { begins_its_own_transaction: true, ..self }
    }

    /// For a cached read that takes longer the larger the site is, unless it is given a small `limit`.
    pub fn waits_in(self, lane: Lane) -> Self {
        Self { lane: Some(lane), ..self }
    }

    pub fn also_named(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    /// Makes an optional argument a required one in some dialects.
    pub fn requires_where(mut self, argument: &str, applies: fn(&Dialect) -> bool) -> Self {
        self.parameters.require_where(argument, applies);
        self
    }

    /// Declares that the method can queue a job whose result is a `R`.
    pub fn queues<R: JsonSchema>(mut self) -> Self {
        self.parameters.add::<Waitable>();
        Self { job_result: Some(SchemaGenerator::subschema_for::<R>), ..self }
    }

    pub fn is_change(&self) -> bool {
        matches!(self.body, Body::Change(_))
    }
}

fn erase<A: Arguments, T: 'static, U: 'static>(handler: impl Handler<A, T>, encode: fn(T) -> Outcome<U>) -> Erased<U> {
    Box::new(move |call, arguments| {
        async move {
            let arguments = serde_json::from_value(arguments.into()).map_err(|error| Error::invalid("args", error))?;
            encode(handler(call, arguments).await?)
        }
        .boxed()
    })
}

fn to_json(result: impl Serialize) -> Outcome<Bytes> {
    Ok(serde_json::to_vec(&result).map_err(Error::from)?.into())
}
