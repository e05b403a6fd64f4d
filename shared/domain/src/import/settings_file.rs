//! The settings file that an import ends with. It never replaces one.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use repoyard_base::secrets::Secret;
use repoyard_base::settings::Settings;
use repoyard_base::text::decode_document;
use repoyard_base::{Error, IoContext, Result, blocking, files};
use serde_json::{Value, json};

use super::{Import, Version};

const DOING: &str = "write the settings file";

/// JSON spells these values as TOML does.
pub(super) fn line(name: &str, value: Value) -> String {
    format!("{name} = {value}")
}

impl Import {
    /// What `usual`, the operator's own file, has, and then what it lacks.
    pub(super) async fn settings_text(&mut self, usual: &Path) -> Result<Secret> {
        let own = files::absent_as_none(tokio::fs::read(usual).await).doing("read the settings file")?;
        let own = decode_document(&own.unwrap_or_default()).map_err(Error::Setup)?;
        let taken = Settings::names_in(&own)?;
        let is_free = |line: &String| !taken.iter().any(|name| line.starts_with(&format!("{name} =")));
        let settings = &self.target.yard.settings;
        let Version { dialect, .. } = self.source.version;
        if taken.iter().any(|name| name == "dialect") && settings.dialect != *dialect {
            self.report.notes.push(format!("your `dialect` stays, but old scripts and the same access need {dialect}"));
        }
        if settings.anonymous == Some(!self.report.anonymous) {
            self.report.notes.push("your setting `anonymous` says otherwise, and that is what counts".to_owned());
        }
        let mut lines = vec![
            format!("# From the import of {}.", self.source.version),
            line("data_dir", json!(settings.data_dir.to_string_lossy())),
            line("repo_root", json!(settings.repo_root.to_string_lossy())),
            line("dialect", json!(dialect)),
            line("anonymous", json!(self.report.anonymous)),
        ];
        lines.extend(settings.database_url.as_ref().map(|url| line("database_url", json!(url.expose()))));
        let compose = |lines: &[String]| {
            let added: Vec<_> = lines.iter().filter(|line| is_free(line)).cloned().collect();
            format!("{}\n\n{}\n", own.trim_end(), added.join("\n")).trim_start().to_owned()
        };

        let mut sign_in = self.sign_in_lines().await?;
        if let Err(cause) = Settings::check_text(&compose(&[&lines[..], &sign_in].concat())) {
            self.report.notes.push(format!("the lines for signing in are commented out until you mend them: {cause}"));
            sign_in.iter_mut().for_each(|line| line.insert(0, '#'));
        }
        Ok(Secret::new(compose(&[lines, sign_in].concat())))
    }
}

/// Writes `usual` if it can be created, and otherwise a new file in `data_dir`. Only its owner can read it.
pub(super) async fn write(usual: &Path, data_dir: &Path, text: Secret) -> Result<PathBuf> {
    let (usual, data_dir) = (usual.to_owned(), data_dir.to_owned());
    blocking(move || {
        if create(&usual, &text).is_ok() {
            return Ok(usual);
        }
        files::create_private_dir(&data_dir).doing(DOING)?;
        let mut path = data_dir.join("imported.toml");
        for number in 2.. {
            match create(&path, &text) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    path.set_file_name(format!("imported-{number}.toml"))
                }
                created => return created.map(|()| path).doing(DOING),
            }
        }
        Ok(path)
    })
    .await
}

fn create(path: &Path, text: &Secret) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(text.expose().as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(files::remove(path)))
}
