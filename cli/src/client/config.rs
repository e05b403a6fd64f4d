//! Where the client finds its server and key.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use repoyard_base::text::decode_document;
use serde_json::{Map, Value};

use super::{Connection, Flavour, Format};
use crate::Usage;

#[derive(Args)]
pub struct Target {
    /// The server's address
    #[arg(long, global = true, value_name = "URL")]
    apihost: Option<String>,
    /// Your API key
    #[arg(long, global = true, value_name = "KEY")]
    apikey: Option<String>,
    /// How to print the result
    #[arg(long, global = true, value_enum, ignore_case = true, default_value = "pretty")]
    pub format: Format,
}

/// The files to read, in order. The first is the one to write.
fn candidates(given: Option<&Path>, flavour: Flavour) -> Vec<PathBuf> {
    let home = std::env::home_dir().unwrap_or_default();
    let [ours, kallithea] = ["repoyard", "kallithea"].map(|name| home.join(".config").join(name));
    let [rhodecode, rhodecode_manual] = [".rhodecode", ".config"].map(PathBuf::from);
    match (given, flavour) {
        (Some(path), _) => vec![path.strip_prefix("~").map_or_else(|_| path.to_owned(), |rest| home.join(rest))],
        (None, Flavour::Repoyard) => vec![ours, kallithea, rhodecode, rhodecode_manual],
        (None, Flavour::Kallithea) => vec![kallithea, ours],
        (None, Flavour::Rhodecode) => vec![rhodecode, rhodecode_manual, ours],
    }
}

fn read(path: &Path) -> Result<Option<Map<String, Value>>> {
    let bytes = match fs::read(path) {
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory | ErrorKind::NotADirectory) =>
        {
            return Ok(None);
        }
        bytes => bytes.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let parse = |text: String| match serde_json::from_str(if text.trim().is_empty() { "{}" } else { &text }) {
        Ok(Value::Object(members)) => {
            Ok(members.into_iter().map(|(name, value)| (name.trim().to_lowercase(), value)).collect())
        }
        Ok(_) => Err("it is not an object".to_owned()),
        Err(error) => Err(error.to_string()),
    };
    decode_document(&bytes)
        .and_then(parse)
        .map(Some)
        .map_err(|cause| anyhow!("{} is not a JSON file with `apihost` and `apikey`: {cause}", path.display()))
}

impl Target {
    /// Options override the file.
    fn complete(&self, stored: &Map<String, Value>, file: &Path) -> Result<[String; 2]> {
        let pick = |name: &str, given: &Option<String>| {
            let value = given
                .as_deref()
                .or_else(|| stored.get(name)?.as_str())
                .map(str::trim)
                .filter(|value| !value.is_empty());
            value.map(str::to_owned).ok_or_else(|| {
                Usage(format!("no {name} in {}: give --{name}, and --save-config to keep it", file.display()))
            })
        };
        Ok([pick("apihost", &self.apihost)?, pick("apikey", &self.apikey)?])
    }

    pub(super) fn connect(&self, given: Option<&Path>, flavour: Flavour) -> Result<Connection> {
        let files = candidates(given, flavour);
        let needed = files.iter().filter(|_| self.apihost.is_none() || self.apikey.is_none());
        let found = needed
            .filter_map(|file| read(file).transpose().map(|stored| stored.map(|stored| (stored, file))))
            .next()
            .transpose()?;
        let (stored, file) = found.unwrap_or((Map::new(), &files[0]));
        let [host, key] = self.complete(&stored, file)?;
        Ok(Connection::new(&host, key, None))
    }

    /// Returns the line to print.
    pub(super) fn save(&self, given: Option<&Path>, flavour: Flavour) -> Result<String> {
        let file = std::path::absolute(&candidates(given, flavour)[0])?;
        let existing = read(&file)?;
        let mut stored = existing.clone().unwrap_or_default();
        let [host, key] = self.complete(&stored, &file)?;
        stored.extend([("apikey".to_owned(), key.into()), ("apihost".to_owned(), host.into())]);
        let write = || {
            // A new file, so that the key is never in one that others can read.
            let real = file.canonicalize().unwrap_or_else(|_| file.clone());
            let draft_name = format!("{}.new", std::process::id());
            let draft = real.with_extension(draft_name);
            fs::create_dir_all(real.parent().unwrap_or(&real))?;
            writeln!(
                fs::File::options().write(true).create_new(true).mode(0o600).open(&draft)?,
                "{:#}",
                Value::Object(stored)
            )?;
            fs::rename(&draft, real).inspect_err(|_| drop(fs::remove_file(&draft)))
        };
        write().with_context(|| format!("cannot write {}", file.display()))?;
        Ok(format!("{} config in {}\n", if existing.is_some() { "Updated" } else { "Created new" }, file.display()))
    }
}
