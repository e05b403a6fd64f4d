//! Gathers raw settings from the file and the environment, remembering where each came from.

use std::collections::BTreeMap;
use std::path::Path;

use config::{Config, File, FileFormat, Value, ValueKind};

use crate::text::{closest, decode_document};
use crate::{Error, IoContext, Result};

const PREFIX: &str = "REPOYARD_";

struct Entry {
    text: String,
    origin: String,
}

pub struct Source {
    entries: BTreeMap<String, Entry>,
    known: Vec<&'static str>,
}

impl Source {
    pub fn gather(path: &Path, must_exist: bool) -> Result<Self> {
        let name = path.display().to_string();
        let bytes =
            if must_exist || path.exists() { std::fs::read(path).doing(&format!("read {name}"))? } else { vec![] };
        let text = decode_document(&bytes).map_err(|cause| Error::Setup(format!("{name}: {cause}")))?;
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::parse(&name, &text, std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))))
    }

    pub fn parse(file_name: &str, text: &str, variables: impl Iterator<Item = (String, String)>) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let table = Config::builder()
            .add_source(File::from_str(&text, FileFormat::Toml))
            .build()
            .and_then(Config::try_deserialize::<BTreeMap<String, Value>>)
            .map_err(|error| Error::Setup(format!("{file_name}: {}", without_excerpt(&error.to_string()))))?;
        let mut entries = BTreeMap::new();
        for (name, value) in table {
            let origin = format!("`{name}` in {file_name}");
            let text = flatten(value)
                .ok_or_else(|| Error::Setup(format!("{origin} is a table, but settings have no sections")))?;
            if let Some(twin) = entries.insert(name.trim().to_lowercase().replace('-', "_"), Entry { text, origin }) {
                return Err(Error::Setup(format!("{} is set twice", twin.origin)));
            }
        }
        for (variable, text) in variables {
            if let Some(name) = variable.strip_prefix(PREFIX).map(str::to_lowercase) {
                entries.insert(name.clone(), Entry { text, origin: format!("`{name}` from {variable}") });
            }
        }
        Ok(Self { entries, known: Vec::new() })
    }

    /// Takes one setting out. An empty value counts as unset.
    pub fn take<T>(&mut self, name: &'static str, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<Option<T>> {
        self.known.push(name);
        let Some(entry) = self.entries.remove(name).filter(|entry| !entry.text.trim().is_empty()) else {
            return Ok(None);
        };
        parse(entry.text.trim())
            .map(Some)
            .map_err(|cause| Error::Setup(format!("bad setting {}: {cause}", entry.origin)))
    }

    pub fn into_names(self) -> Vec<String> {
        self.entries.into_keys().collect()
    }

    pub fn refuse_leftovers(mut self) -> Result<()> {
        let Some((name, entry)) = self.entries.pop_first() else { return Ok(()) };
        let hint = closest(&name, self.known).map(|known| format!("; did you mean `{known}`?")).unwrap_or_default();
        Err(Error::Setup(format!("unknown setting {}{hint}", entry.origin)))
    }
}

fn flatten(value: Value) -> Option<String> {
    match value.kind {
        ValueKind::Array(items) => Some(items.into_iter().map(flatten).collect::<Option<Vec<_>>>()?.join(",")),
        _ => value.into_string().ok(),
    }
}

/// The TOML parser quotes the faulty line, which may hold a secret. Keep only the setting's name.
fn without_excerpt(message: &str) -> String {
    let keep = |line: &str| match line.split_once('|') {
        Some((_, excerpt)) => excerpt.split_once('=').map(|(name, _)| format!("`{}`", name.trim())),
        None => Some(line.trim().to_owned()).filter(|line| !line.is_empty()),
    };
    message.lines().filter_map(keep).collect::<Vec<_>>().join(": ")
}
