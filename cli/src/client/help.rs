//! Help and suggestions, from the same declarations that the server dispatches on.

use std::fmt::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::CommandFactory;
use repoyard_api::rpc::reference::MethodHelp;
use repoyard_base::text::closest;
use serde_json::{Map, Value};

use crate::terminal::tell;
use crate::{Cli, Usage, print};

pub fn show(methods: &[MethodHelp], name: Option<&str>) -> Result<ExitCode> {
    let Some(name) = name else { return print(&overview(methods)?) };
    let method =
        methods.iter().find(|method| method.is_named(name)).ok_or_else(|| Usage(unknown_method(methods, name)))?;
    let required: String = method
        .arguments
        .iter()
        .filter(|argument| argument.is_required)
        .map(|argument| format!(" {}:…", argument.name))
        .collect();
    let mut out = format!(
        "Usage: repoyard api {}{required} [KEY:VALUE]...\n\n{}\n{}\n\nArguments:\n",
        method.name, method.description, method.access
    );
    for argument in &method.arguments {
        writeln!(
            out,
            "  {:20} {}{}. {}",
            argument.name,
            argument.kind,
            if argument.is_required { ", required" } else { "" },
            argument.description
        )?;
    }
    writeln!(out, "\nResult: {}", method.job_result.as_ref().unwrap_or(&method.result))?;
    print(&out)
}

fn overview(methods: &[MethodHelp]) -> Result<String> {
    let mut command = Cli::command();
    command.build();
    let mut out = command.find_subcommand_mut("api").map(|api| api.render_help().to_string()).unwrap_or_default();
    for section in methods.chunk_by(|a, b| a.section == b.section) {
        writeln!(out, "\n{}:", section[0].section)?;
        section.iter().try_for_each(|method| writeln!(out, "  {:24} {}", method.name, method.summary))?;
    }
    Ok(out)
}

fn hint<'a>(typed: &str, names: impl Iterator<Item = &'a str>) -> String {
    closest(typed, names).map(|name| format!("; did you mean `{name}`?")).unwrap_or_default()
}

fn unknown_method(methods: &[MethodHelp], name: &str) -> String {
    format!("there is no such method{}", hint(name, methods.iter().map(|method| method.name.as_str())))
}

/// Only warns: the server may be newer, and some dialects pass over unknown arguments in silence.
pub fn warn_of_slips(methods: &[MethodHelp], name: &str, arguments: &Map<String, Value>) {
    let Some(method) = methods.iter().find(|method| method.is_named(name)) else {
        return tell(&format!("warning: {}", unknown_method(methods, name)));
    };
    let known = || {
        method
            .arguments
            .iter()
            .flat_map(|argument| [&argument.name].into_iter().chain(&argument.aliases))
            .map(String::as_str)
    };
    for key in arguments.keys().filter(|key| !known().any(|name| name.eq_ignore_ascii_case(key))) {
        tell(&format!("warning: `{name}` has no argument `{key}`{}", hint(key, known())));
    }
}
