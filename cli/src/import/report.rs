//! What an import tells the operator.

use std::fmt::{self, Write};
use std::path::Path;

use repoyard_base::settings::DEFAULT_FILE;
use repoyard_domain::import::{Difference, LeftBehind, Report, Version};

pub fn text(report: &Report, version: &Version) -> Result<String, fmt::Error> {
    let mut out = String::new();
    writeln!(out, "{} from {version}:", if report.settings_file.is_some() { "Brought" } else { "Would bring" })?;
    for (what, count) in &report.brought {
        writeln!(out, "{count:>8}  {what}")?;
    }
    writeln!(out, "Not brought:")?;
    for LeftBehind { what, count, instead } in &report.left_behind {
        writeln!(out, "{count:>8}  {what}{}", if *count > 0 { format!(": {instead}") } else { String::new() })?;
    }
    writeln!(out, "Anonymous access was {}.", if report.anonymous { "on" } else { "off" })?;
    for note in &report.notes {
        // Names and causes come from the old site, and must not steer the terminal.
        writeln!(out, "Note: {}.", note.replace(char::is_control, " "))?;
    }
    if !report.differences.is_empty() {
        writeln!(out, "Access that differs outside the {} dialect:", version.dialect)?;
    }
    for Difference { user, object, in_kallithea, elsewhere } in &report.differences {
        writeln!(out, "  {user} on {object}: {in_kallithea} becomes {elsewhere}")?;
    }
    match &report.settings_file {
        None => writeln!(out, "This was a dry run: nothing was imported, and no settings file was written.")?,
        Some(file) => {
            let name = file.to_string_lossy();
            let option = format!(" --config {}", shlex::try_quote(&name).unwrap_or_default());
            let option = if file == Path::new(DEFAULT_FILE) { "" } else { &option };
            writeln!(out, "Done. The settings are in {name}. Start Repoyard with: repoyard serve{option}")?;
        }
    }
    Ok(out)
}
