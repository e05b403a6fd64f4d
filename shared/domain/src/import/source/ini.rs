//! The old server's `.ini` file, as Python's Paste reads it.

use std::collections::HashMap;
use std::fs;
use std::io::Read;
use std::path::{self, Path, PathBuf};

use repoyard_base::text::decode_document;
use repoyard_base::{Error, IoContext, Result};

const MOST_BYTES: u64 = 1 << 20;
const MOST_SUBSTITUTIONS: usize = 10;
const SQLITE_START: &[u8] = b"SQLite format 3\0";

pub struct Ini {
    pub folder: PathBuf,
    /// Those of `[app:main]`, and of `[DEFAULT]` where that has none.
    values: HashMap<String, String>,
}

impl Ini {
    /// `None` if `location` is a database or its address. This blocks.
    pub fn at(location: &str) -> Result<Option<Self>> {
        let file = Path::new(location);
        if location.contains("://") || !file.is_file() {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        let read = fs::File::open(file).and_then(|file| file.take(MOST_BYTES).read_to_end(&mut bytes));
        read.doing(&format!("read {location}"))?;
        if bytes.starts_with(SQLITE_START) {
            return Ok(None);
        }
        // A comment in Latin-1 is no reason to stop.
        let text = decode_document(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        let folder = path::absolute(file).doing("find the file")?.parent().map(Path::to_owned).unwrap_or_default();
        Ok(Some(Self::parse(&text, folder)))
    }

    fn parse(text: &str, folder: PathBuf) -> Self {
        let mut values = HashMap::from([("here".to_owned(), folder.to_string_lossy().into_owned())]);
        let mut section = "";
        for line in text.split(['\n', '\r']).map(str::trim).filter(|line| !line.starts_with(['#', ';'])) {
            if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
                section = name.trim();
            } else if let Some((name, value)) = line.split_once(['=', ':']) {
                let name = name.trim().to_lowercase();
                if section == "app:main" || (section == "DEFAULT" && !values.contains_key(&name)) {
                    values.insert(name, unquoted(value.trim()).to_owned());
                }
            }
        }
        Self { folder, values }
    }

    pub fn get(&self, name: &str) -> Option<String> {
        let mut value = self.values.get(name)?.clone();
        for _ in 0..MOST_SUBSTITUTIONS {
            let Some((before, rest)) = value.split_once("%(") else { break };
            let Some((name, after)) = rest.split_once(")s") else { break };
            let Some(inner) = self.values.get(&name.to_lowercase()) else { break };
            value = format!("{before}{inner}{after}");
        }
        Some(value.replace("%%", "%")).filter(|value| !value.is_empty())
    }

    /// An address, or for SQLite a path.
    pub fn database(&self, location: &str) -> Result<String> {
        let url = self.get("sqlalchemy.url").or_else(|| self.get("sqlalchemy.db1.url")).ok_or_else(|| {
            Error::Setup(format!(
                "{location} is neither a SQLite database nor an .ini file with `sqlalchemy.url` or `sqlalchemy.db1.url` under \
                 [app:main]; a dump must be loaded into its server first"
            ))
        })?;
        let Some(path) = url.strip_prefix("sqlite:///") else { return Ok(url) };
        Ok(self.folder.join(path.rsplit_once('?').map_or(path, |(path, _)| path)).to_string_lossy().into_owned())
    }
}

fn unquoted(value: &str) -> &str {
    ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_database_is_the_one_that_paste_would_find() {
        let database = |text: &str| Ini::parse(text, "/srv/old site".into()).database("x.ini").ok();
        let usual = "[app:main]\r\n#sqlalchemy.url = no\r\nsqlalchemy.url = sqlite:///%(here)s/k.db?timeout=60 \r\n";
        assert_eq!(database(usual).unwrap(), "/srv/old site/k.db");
        let older = "[DEFAULT]\nhost: db\n[server:main]\nhost = web\n[app:main]\nsqlalchemy.db1.url=mysql://k:a%%40b@%(host)s/k";
        assert_eq!(database(older).unwrap(), "mysql://k:a%40b@db/k");
        assert_eq!(database("[app:main]\nsqlalchemy.url = 'sqlite:////k.db'").unwrap(), "/k.db");
        assert_eq!(database("[other]\nsqlalchemy.url = sqlite:///k.db"), None);
    }
}
