//! Why a call failed, in the old servers' words and in plain ones.

use std::borrow::Cow;

use repoyard_base::Error;

use crate::dialect::Dialect;

pub type Outcome<T> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub code: Cow<'static, str>,
    message: String,
    cause: Option<String>,
    /// Whether `message` is an old server's wording that tells nothing without the cause.
    is_vague: bool,
    /// Whether it only lost its database connection, and changed nothing.
    pub is_repeatable: bool,
}

impl Failure {
    pub fn new(code: impl Into<Cow<'static, str>>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), cause: None, is_vague: false, is_repeatable: false }
    }

    pub fn request(message: impl Into<String>) -> Self {
        Self::new("invalid_request", message)
    }

    pub fn denied() -> Self {
        Self::new("forbidden", "Access was denied to this resource.")
    }

    pub fn final_one(self) -> Self {
        Self { is_repeatable: false, ..self }
    }

    /// Adds an `error_detail`.
    pub fn because(self, cause: impl ToString) -> Self {
        Self { cause: Some(cause.to_string()), ..self }
    }

    /// Puts an old server's vague wording in front.
    pub fn under(self, wording: String) -> Self {
        Self { message: wording, cause: Some(self.message), is_vague: true, ..self }
    }

    /// As [`Self::under`], unless the old servers name this kind of cause themselves.
    pub fn or_under(self, wording: impl FnOnce() -> String) -> Self {
        if ["not_found", "already_exists", "forbidden"].contains(&&*self.code) || self.cause.is_some() {
            self
        } else {
            self.under(wording())
        }
    }

    /// The values of `error` and `error_detail`.
    pub fn texts(&self, dialect: &Dialect) -> (String, Option<&str>) {
        match &self.cause {
            Some(cause) if self.is_vague && dialect.error_names_cause => (format!("{}: {cause}", self.message), None),
            cause => (self.message.clone(), cause.as_deref()),
        }
    }

    /// What to tell a person.
    pub fn explanation(&self) -> &str {
        self.cause.as_deref().unwrap_or(&self.message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.is_ours() {
            tracing::error!("{}", error.detailed());
        }
        Self { is_repeatable: error.is_repeatable(), ..Self::new(error.code(), error.to_string()) }
    }
}

pub trait Wording<T, E> {
    /// Words any error as an old server would, keeping the cause.
    fn say(self, wording: impl FnOnce() -> String) -> Outcome<T>;

    /// The same, except for errors that the old servers word as we do.
    fn or_say(self, wording: impl FnOnce() -> String) -> Outcome<T>;

    /// As [`Self::or_say`], where the old servers are also vague about the errors that `is_vague` picks.
    fn or_say_also_for(self, is_vague: impl FnOnce(&E) -> bool, wording: impl FnOnce() -> String) -> Outcome<T>;
}

impl<T, E: Into<Failure>> Wording<T, E> for Result<T, E> {
    fn say(self, wording: impl FnOnce() -> String) -> Outcome<T> {
        self.map_err(|error| error.into().under(wording()))
    }

    fn or_say(self, wording: impl FnOnce() -> String) -> Outcome<T> {
        self.map_err(|error| error.into().or_under(wording))
    }

    fn or_say_also_for(self, is_vague: impl FnOnce(&E) -> bool, wording: impl FnOnce() -> String) -> Outcome<T> {
        if self.as_ref().is_err_and(is_vague) { self.say(wording) } else { self.or_say(wording) }
    }
}
