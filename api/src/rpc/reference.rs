//! The OpenRPC document as people read it: in the docs, the console and the client's help.

use std::fmt::Write;

use serde_json::{Value, json};

use super::openrpc;

pub struct MethodHelp {
    pub name: String,
    pub section: String,
    pub summary: String,
    pub description: String,
    pub aliases: Vec<String>,
    pub access: String,
    pub arguments: Vec<Field>,
    pub result: String,
    /// For a method that can queue a job, what it answers with `wait`.
    pub job_result: Option<String>,
}

/// An argument, or a field of a result.
pub struct Field {
    pub name: String,
    pub aliases: Vec<String>,
    pub kind: String,
    pub is_required: bool,
    pub description: String,
}

pub struct Shape {
    pub name: String,
    pub description: String,
    pub fields: Vec<Field>,
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().replace('\n', " ")
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub fn methods() -> Vec<MethodHelp> {
    let argument = |parameter: &Value| Field {
        name: text(&parameter["name"]),
        aliases: items(&parameter["x-aliases"]).map(text).collect(),
        kind: text(&parameter["summary"]),
        is_required: parameter["required"] == true,
        description: text(&parameter["description"]),
    };
    let method = |method: &Value| MethodHelp {
        name: text(&method["name"]),
        section: text(&method["tags"][0]["name"]),
        summary: text(&method["summary"]),
        description: text(&method["description"]),
        aliases: items(&method["x-aliases"]).map(text).collect(),
        access: text(&method["x-access"]),
        arguments: items(&method["params"]).map(argument).collect(),
        result: kind(&method["result"]["schema"]),
        job_result: method.get("x-job-result").map(kind),
    };
    items(&openrpc::document()["methods"]).map(method).collect()
}

/// The named objects that results are made of.
pub fn shapes() -> Vec<Shape> {
    let shape = |(name, schema): (&String, &Value)| {
        let field = |(name, property): (&String, &Value)| Field {
            name: name.clone(),
            aliases: Vec::new(),
            kind: kind(property),
            is_required: items(&schema["required"]).any(|required| required == name),
            description: text(&property["description"]),
        };
        let fields = schema["properties"].as_object().into_iter().flatten().map(field).collect();
        Shape { name: name.clone(), description: text(&schema["description"]), fields }
    };
    let mut shapes: Vec<_> =
        openrpc::document()["components"]["schemas"].as_object().into_iter().flatten().map(shape).collect();
    shapes.sort_by(|a, b| a.name.cmp(&b.name));
    shapes
}

/// A schema in a few words.
fn kind(schema: &Value) -> String {
    if let Some(reference) = schema["$ref"].as_str() {
        return reference.rsplit('/').next().unwrap_or_default().to_owned();
    }
    let one = |name: &Value| match name.as_str().unwrap_or_default() {
        "array" => format!("list of {}", kind(&schema["items"])),
        "object" => match schema["properties"].as_object() {
            Some(fields) => format!(
                "{{{}}}",
                fields.iter().map(|(name, field)| format!("{name}: {}", kind(field))).collect::<Vec<_>>().join(", ")
            ),
            None => format!("map of {}", kind(&schema["additionalProperties"])),
        },
        "string" => schema["title"].as_str().unwrap_or("text").to_owned(),
        "integer" => "number".to_owned(),
        "" => "any".to_owned(),
        other => other.to_owned(),
    };
    let choices: Vec<_> = items(&schema["anyOf"])
        .chain(items(&schema["allOf"]))
        .map(kind)
        .chain(items(&schema["type"]).map(one))
        .collect();
    if choices.is_empty() { one(&schema["type"]) } else { choices.join(" or ") }
}

impl MethodHelp {
    pub fn is_named(&self, name: &str) -> bool {
        self.name == name || self.aliases.iter().any(|alias| alias == name)
    }

    /// A shell command that makes the call, with placeholders for its required arguments.
    pub fn curl(&self, base_url: &str) -> String {
        let required = self.arguments.iter().filter(|argument| argument.is_required);
        let arguments = Value::Object(
            required.map(|argument| (argument.name.clone(), argument.name.to_uppercase().into())).collect(),
        );
        let body = json!({"id": 1, "api_key": "KEY", "method": self.name, "args": arguments}).to_string().replacen(
            "KEY",
            "'\"$KEY\"'",
            1,
        );
        format!("curl {base_url}/_admin/api -d '{body}'")
    }
}

/// The text of `docs/api-reference.md`.
pub fn markdown() -> Result<String, std::fmt::Error> {
    let mut out = "# API reference\n\nGenerated from the OpenRPC document by `repoyard reference`. [The API](api.md) explains calls, errors and jobs.\n".to_owned();
    let mut section = String::new();
    for method in methods() {
        if method.section != section {
            section = method.section.clone();
            writeln!(out, "\n## {section}")?;
        }
        writeln!(out, "\n### {}\n\n{}\n\n- Who: {}", method.name, method.description, method.access)?;
        if !method.aliases.is_empty() {
            writeln!(out, "- Also named: `{}`", method.aliases.join("`, `"))?;
        }
        writeln!(
            out,
            "- Result: {}{}",
            method.result,
            method.job_result.map(|result| format!("; with `wait`: {result}")).unwrap_or_default()
        )?;
        let (common, own): (Vec<_>, Vec<_>) = method.arguments.iter().partition(|argument| {
            ["wait", "idempotency_key"].contains(&argument.name.as_str()) && method.name != "get_job"
        });
        if !common.is_empty() {
            writeln!(
                out,
                "- Also takes: {}",
                common.iter().map(|argument| format!("`{}`", argument.name)).collect::<Vec<_>>().join(", ")
            )?;
        }
        table(&mut out, "Argument", &own, |field| if field.is_required { ", required" } else { "" })?;
    }
    writeln!(out, "\n## Objects in results\n\nDates are in UTC and have no zone, like `2030-01-31T12:00:00.250`.")?;
    for shape in shapes() {
        writeln!(
            out,
            "\n### {}{}{}",
            shape.name,
            if shape.description.is_empty() { "" } else { "\n\n" },
            shape.description
        )?;
        table(&mut out, "Field", &shape.fields.iter().collect::<Vec<_>>(), |field| {
            if field.is_required { "" } else { ", may be absent" }
        })?;
    }
    Ok(out)
}

fn table(out: &mut String, heading: &str, fields: &[&Field], remark: impl Fn(&Field) -> &str) -> std::fmt::Result {
    if !fields.is_empty() {
        writeln!(out, "\n| {heading} | Type | Meaning |\n| --- | --- | --- |")?;
    }
    fields.iter().try_for_each(|field| {
        let names: Vec<_> = [&field.name].into_iter().chain(&field.aliases).map(|name| format!("`{name}`")).collect();
        writeln!(out, "| {} | {}{} | {} |", names.join(" or "), field.kind, remark(field), field.description)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_reference_in_the_docs_is_current() {
        let is_current = include_str!("../../../docs/api-reference.md") == super::markdown().unwrap();
        assert!(is_current, "run: cargo run --bin repoyard reference > docs/api-reference.md");
    }

    #[test]
    fn every_method_is_described() {
        for method in super::methods() {
            assert!(method.summary.ends_with('.'), "{} has no doc comment on its arguments", method.name);
        }
    }
}
