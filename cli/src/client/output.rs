//! Prints a reply as each of the three clients does.

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;
use serde_json::ser::PrettyFormatter;
use serde_json::{Map, Value, json};

use super::{Connection, Flavour, Format, Reply};
use crate::terminal::{print, tell};

pub struct Output<'a> {
    pub flavour: Flavour,
    pub format: Format,
    pub connection: &'a Connection,
}

impl Output<'_> {
    pub fn announce(&self, method: &str, arguments: &Map<String, Value>) -> Result<()> {
        let Connection { host, id, .. } = self.connection;
        let line = match (self.format, self.flavour) {
            (Format::Pretty, Flavour::Kallithea) => format!("Calling method {method} => {host}\n"),
            (Format::Pretty, Flavour::Rhodecode) => {
                let arguments = repoyard_api::rpc::without_secrets(arguments);
                format!(
                    "calling {} to {host} \n",
                    json!({"api_key": "***", "id": id, "args": arguments, "method": method})
                )
            }
            _ => return Ok(()),
        };
        print(&self.connection.hide_key(&line)).map(drop)
    }

    pub fn job_id(&self, job: &str) -> Result<ExitCode> {
        print(&if self.format == Format::Json { format!("{}\n", json!(job)) } else { format!("{job}\n") })
    }

    pub fn show(&self, reply: &Reply) -> Result<ExitCode> {
        let mut shown = reply.0[if reply.error().is_some() { "error" } else { "result" }].clone();
        let error = reply.error();
        if self.flavour == Flavour::Kallithea {
            shown.sort_all_objects();
        }
        print(&match (self.flavour, self.format, error) {
            (Flavour::Rhodecode, Format::Json, _) => reply.0.to_string(),
            (Flavour::Rhodecode, Format::Pretty, _) => format!("rhodecode returned:\n{}\n", python(&reply.0)),
            (_, Format::Json, _) => format!("{shown}\n"),
            (Flavour::Kallithea, _, _) => format!(
                "Server response \n{}{}\n",
                if error.is_some() { "ERROR:" } else { "" },
                indented(&shown, b"    ")?
            ),
            (Flavour::Repoyard, _, None) => format!("{}\n", indented(&shown, b"  ")?),
            (Flavour::Repoyard, _, Some(_)) => String::new(),
        })?;
        if let Some(error) = error.filter(|_| self.flavour == Flavour::Repoyard) {
            tell(&format!("error: {error}"));
        }
        // A suggestion has been made before the call.
        if let Some(detail) = reply.0["error_detail"].as_str().filter(|detail| !detail.starts_with("did you mean")) {
            tell(detail);
        }
        Ok(u8::from(error.is_some()).into())
    }
}

fn indented(value: &Value, indent: &[u8]) -> Result<String> {
    let mut text = Vec::new();
    value.serialize(&mut serde_json::Serializer::with_formatter(&mut text, PrettyFormatter::with_indent(indent)))?;
    Ok(String::from_utf8(text)?)
}

/// The value as a Python literal, with sorted keys.
fn python(value: &Value) -> String {
    match value {
        Value::Null => "None".to_owned(),
        Value::Bool(flag) => if *flag { "True" } else { "False" }.to_owned(),
        Value::Number(number) => number.to_string(),
        // Python reads JSON's escapes.
        Value::String(text) if text.contains(['\'', '"']) => value.to_string(),
        Value::String(_) => value.to_string().replace('"', "'"),
        Value::Array(items) => format!("[{}]", items.iter().map(python).collect::<Vec<_>>().join(", ")),
        Value::Object(members) => {
            let mut members: Vec<_> =
                members.iter().map(|(name, value)| format!("{}: {}", python(&json!(name)), python(value))).collect();
            members.sort();
            format!("{{{}}}", members.join(", "))
        }
    }
}
