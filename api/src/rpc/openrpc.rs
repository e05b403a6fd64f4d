//! The OpenRPC document, made from the declarations that dispatch uses.

use std::sync::LazyLock;

use repoyard_base::VERSION;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::arguments::{ALIASES, Parameter};
use super::method::Method;
use super::methods::SECTIONS;
use super::rule::{Rule, Users};
use crate::dialect::InDialects;

pub fn document() -> &'static Value {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(|| {
        let settings = SchemaSettings::draft07()
            .for_serialize()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        let mut generator = settings.into_generator();
        let declared =
            SECTIONS.iter().flat_map(|(section, methods)| methods.iter().map(move |method| (section, method)));
        let methods: Vec<_> = declared.map(|(section, method)| describe(section, method, &mut generator)).collect();
        let envelope = "POST a JSON object with `id`, `api_key`, `method` and `args` to /_admin/api. The params of a method go into `args`.";
        json!({
            "openrpc": "1.3.2",
            "info": {"title": "Repoyard API", "version": VERSION, "description": envelope},
            "methods": methods,
            "components": {"schemas": generator.take_definitions(true)},
        })
    });
    &DOCUMENT
}

fn describe(section: &str, method: &Method, generator: &mut SchemaGenerator) -> Value {
    let description = method.parameters.description.replace('\n', " ");
    let mut parameters: Vec<_> = method.parameters.list.iter().collect();
    parameters.sort_by_key(|parameter| !parameter.is_required);
    let mut described = json!({
        "name": method.name,
        "summary": description.split_inclusive(". ").next().unwrap_or_default().trim(),
        "description": description,
        "tags": [{"name": section}],
        "paramStructure": "by-name",
        "params": parameters.into_iter().map(parameter).collect::<Vec<_>>(),
        "result": {"name": "result", "schema": (method.result)(generator)},
        "x-aliases": method.aliases,
        "x-access": access(method.rule),
        "x-changes": method.is_change(),
    });
    if let Some(job_result) = method.job_result {
        described["x-job-result"] = job_result(generator).into();
    }
    described
}

fn parameter(parameter: &Parameter) -> Value {
    let mut schema = parameter.schema.clone();
    let description = schema.as_object_mut().and_then(|schema| schema.shift_remove("description")).unwrap_or_default();
    let aliases: Vec<_> =
        ALIASES.iter().filter(|(_, proper)| *proper == parameter.name).map(|(alias, _)| alias).collect();
    json!({
        "name": parameter.name,
        "summary": parameter.kind(),
        "description": description.as_str().unwrap_or_default().replace('\n', " "),
        "required": parameter.is_required,
        "schema": schema,
        "x-aliases": aliases,
    })
}

fn access(rule: Rule) -> String {
    let Rule::OpenTo(users, dialects) = rule else { return "Admins only.".to_owned() };
    let others = match users {
        Users::Any(who) => who.to_owned(),
        Users::Themselves => "any user, for themselves".to_owned(),
        Users::WithRepoLevel(level) => format!("users with {} permission on the repository", level.word()),
        Users::WithRepoGroupLevel(level) => format!("users with {} permission on the repository group", level.word()),
        Users::WithUserGroupLevel(level) => format!("users with {} permission on the user group", level.word()),
    };
    match dialects {
        InDialects::OfKallithea => format!("Admins; in the Kallithea dialects also {others}."),
        InDialects::AllButRhodecode => format!("Admins, and {others} (not in `rhodecode-1.4`)."),
        InDialects::All => format!("Admins, and {others}."),
    }
}
