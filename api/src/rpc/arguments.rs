//! Turns arguments as clients send them into the types that a method declares.

use std::borrow::Cow;
use std::ops::Deref;
use std::time::Duration;

use repoyard_base::Error;
use repoyard_base::names::Ref;
use repoyard_base::text::{closest, parse_duration, parse_flag, shorten};
use repoyard_domain::hooks::webhooks;
use repoyard_vcs::upstream;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value, json};

use super::failure::{Failure, Outcome};
use crate::dialect::Dialect;

/// Other spellings that the manuals and real scripts use.
pub const ALIASES: [(&str, &str); 3] = [("repo", "repoid"), ("usersgroupid", "usergroupid"), ("job_id", "jobid")];

macro_rules! inline_schema {
    ($type:ty, $schema:tt) => {
        impl JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

/// A name or an id.
pub struct Id(Ref);
inline_schema!(Id, {"type": ["string", "integer"]});

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        Ok(Self(value.as_i64().map_or_else(|| value.as_str().unwrap_or_default().trim().into(), Ref::Id)))
    }
}

impl Deref for Id {
    type Target = Ref;
    fn deref(&self) -> &Ref {
        &self.0
    }
}

/// A `landing_rev`, also as the pair that some dialects reply with.
#[derive(Deserialize)]
pub struct Landing(pub String);
inline_schema!(Landing, {"type": ["string", "array"]});

/// A list, or text with commas or spaces.
#[derive(Deserialize)]
pub struct Words(String);
inline_schema!(Words, {"type": ["string", "array"]});

impl Words {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.split(|c: char| !c.is_alphanumeric() && c != '*').filter(|word| !word.is_empty())
    }
}

/// How long to wait: `None` not at all, [`Duration::MAX`] until the job ends.
#[derive(Clone, Copy)]
pub struct Wait(pub Option<Duration>);
inline_schema!(Wait, {"type": ["boolean", "number"]});

impl<'de> Deserialize<'de> for Wait {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match Value::deserialize(deserializer)? {
            Value::Bool(waits) => Self(waits.then_some(Duration::MAX)),
            seconds => Self(
                seconds
                    .as_f64()
                    .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                    .filter(|wait| !wait.is_zero()),
            ),
        })
    }
}

/// Read by the dispatcher, for every method that can queue a job.
#[derive(Deserialize, JsonSchema)]
pub struct Waitable {
    /// `true` answers with the job's own result or error; a number waits at most so many seconds for that. The default is
    /// `false`, but `true` in the dialects named after a server.
    pub wait: Option<Wait>,
}

/// Read by the dispatcher, for every method that changes something.
#[derive(Deserialize, JsonSchema)]
pub struct Repeatable {
    /// A repeat with the same key and arguments returns the first reply and does nothing.
    pub idempotency_key: Option<String>,
}

pub struct Parameter {
    pub name: String,
    pub is_required: bool,
    /// The dialects that require it all the same.
    is_required_in: fn(&Dialect) -> bool,
    pub schema: Value,
}

pub struct Parameters {
    pub description: String,
    pub list: Vec<Parameter>,
}

impl Parameters {
    pub fn of<A: JsonSchema>() -> Self {
        let schema = schemars::schema_for!(A).to_value();
        let parameter = |(name, property): (&String, &Value)| Parameter {
            name: name.clone(),
            is_required: schema["required"].as_array().is_some_and(|required| required.contains(&json!(name))),
            is_required_in: |_| false,
            schema: property.clone(),
        };
        let list = schema["properties"].as_object().into_iter().flatten().map(parameter).collect();
        Self { description: schema["description"].as_str().unwrap_or_default().to_owned(), list }
    }

    pub fn add<A: JsonSchema>(&mut self) {
        self.list.extend(Self::of::<A>().list);
    }

    pub fn require_where(&mut self, name: &str, applies: fn(&Dialect) -> bool) {
        for parameter in self.list.iter_mut().filter(|parameter| parameter.name == name) {
            parameter.is_required_in = applies;
        }
    }

    fn named(&self, name: &str) -> Option<&Parameter> {
        let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, proper)| proper);
        self.list.iter().find(|parameter| parameter.name == name)
    }

    /// The arguments under their proper names, in their declared types and order, without those not given.
    pub fn normalize(
        &self,
        given: Map<String, Value>,
        dialect: &Dialect,
        spelled: impl Fn(&str) -> &str,
    ) -> Outcome<Map<String, Value>> {
        let mut known = Map::new();
        let mut unknown = None;
        for (name, value) in given {
            let Some(parameter) = self.named(&name) else {
                unknown = unknown.or(Some(name)).filter(|_| dialect.refuses_unknown_arguments);
                continue;
            };
            if let Some(value) = parameter.coerce(value).map_err(|cause| Error::invalid(&name, cause))?
                && known.insert(parameter.name.clone(), value.clone()).is_some_and(|other| other != value)
            {
                return Err(
                    Error::invalid(&parameter.name, "it is given under two names, with different values").into()
                );
            }
        }
        let hint =
            unknown.as_ref().and_then(|name| closest(name, self.list.iter().map(|parameter| parameter.name.as_str())));
        let with_hint = |failure: Failure| match hint.zip(unknown.as_ref()) {
            Some((hint, unknown)) => failure.because(format!("did you mean `{hint}` for `{}`?", shorten(unknown, 60))),
            None => failure,
        };
        let mut required = self.list.iter().filter(|one| one.is_required || (one.is_required_in)(dialect));
        if let Some(missing) = required.find(|parameter| !known.contains_key(&parameter.name)) {
            return Err(with_hint(Failure::new(
                "missing_argument",
                format!("Missing non optional `{}` arg in JSON DATA", spelled(&missing.name)),
            )));
        }
        if let Some(name) = &unknown {
            return Err(with_hint(Failure::new(
                "unknown_argument",
                format!("Unknown `{}` arg in JSON DATA", shorten(name, 60)),
            )));
        }
        Ok(self.list.iter().filter_map(|parameter| known.remove_entry(&parameter.name)).collect())
    }
}

impl Parameter {
    fn takes(&self, kind: &str) -> bool {
        let kinds = &self.schema["type"];
        kinds == kind || kinds.as_array().is_some_and(|kinds| kinds.iter().any(|one| one == kind))
    }

    /// `None` means not given.
    fn coerce(&self, value: Value) -> Result<Option<Value>, String> {
        let text = match value {
            Value::Null => return Ok(None),
            Value::Bool(_) if self.takes("boolean") => return Ok(Some(value)),
            Value::Number(ref number) if self.takes("string") && self.takes("integer") => {
                return self.whole(&number.to_string()).map(Some);
            }
            Value::Number(number) => number.to_string(),
            Value::String(text) => text,
            Value::Array(parts) if self.takes("array") && parts.iter().all(Value::is_string) => {
                parts.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(":")
            }
            _ => return Err(format!("it must be {}", self.kind())),
        };
        Ok(Some(match () {
            () if text.contains('\0') => return Err("it holds a NUL character".to_owned()),
            () if self.takes("string") => text.into(),
            () if text.trim().is_empty() => return Ok(None),
            () if self.takes("number") => match parse_duration(&text) {
                Ok(length) => length.as_secs_f64().into(),
                Err(_) => parse_flag(&text).map_err(|_| format!("it must be {}", self.kind()))?.into(),
            },
            () if self.takes("boolean") => parse_flag(&text)?.into(),
            () => self.whole(&text)?,
        }))
    }

    fn whole(&self, text: &str) -> Result<Value, String> {
        let least = self.schema["minimum"].as_i64().unwrap_or(0);
        let most = self.schema["maximum"].as_i64().unwrap_or(if self.schema["format"] == "uint32" {
            u32::MAX.into()
        } else {
            i64::MAX
        });
        let number = text.trim().trim_end_matches(".0").parse().ok().filter(|number| (least..=most).contains(number));
        number
            .map(Value::from)
            .ok_or_else(|| format!("`{}` is not a whole number from {least} to {most}", shorten(text, 40)))
    }

    /// The type, in words.
    pub fn kind(&self) -> &'static str {
        match (self.takes("string"), self.takes("integer"), self.takes("boolean"), self.takes("number")) {
            (true, true, ..) => "a name or an id",
            (true, ..) => "text",
            (_, true, ..) => "a whole number",
            (.., true) => "true, false or seconds",
            _ => "true or false",
        }
    }
}

/// The arguments as the audit log may show them.
pub fn without_secrets(arguments: &Map<String, Value>) -> Map<String, Value> {
    let mask = |(name, value): (&String, &Value)| match value.as_str() {
        Some(_) if name.contains("password") => (name.clone(), json!("***")),
        Some(uri) if name == "clone_uri" || name == "push_uri" => (name.clone(), json!(upstream::mask(uri))),
        Some(url) if name == "url" => (name.clone(), json!(webhooks::mask(url))),
        Some(text) => (name.clone(), json!(shorten(text, 300))),
        None => (name.clone(), value.clone()),
    };
    arguments.iter().filter(|(name, _)| *name != "idempotency_key").map(mask).collect()
}
