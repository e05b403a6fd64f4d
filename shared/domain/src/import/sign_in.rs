//! The other ways in: SSH keys, and the settings of LDAP and of a proxy.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use repoyard_base::ids::UserId;
use repoyard_base::secrets::Secret;
use repoyard_base::text::parse_flag;
use repoyard_base::{IoContext, Result};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::Import;
use super::source::Stamp;
use crate::accounts::public_key::PublicKey;

/// Our settings that take the value of one of Kallithea's `auth_ldap_` rows as it is.
const LDAP_ROWS: [(&str, &str); 9] = [
    ("ldap_bind_dn", "dn_user"),
    ("ldap_bind_password", "dn_pass"),
    ("ldap_base_dn", "base_dn"),
    ("ldap_scope", "search_scope"),
    ("ldap_filter", "filter"),
    ("ldap_login_attribute", "attr_login"),
    ("ldap_firstname_attribute", "attr_firstname"),
    ("ldap_lastname_attribute", "attr_lastname"),
    ("ldap_email_attribute", "attr_email"),
];

record! {
    struct OldKey {
        user: i64 = "user_id",
        text: String = "public_key",
        description: String = "COALESCE(description, '')",
        created: Stamp = "CAST(created_on AS TEXT)",
    }
}

struct OldSettings(HashMap<String, String>);

impl OldSettings {
    fn get(&self, plugin: &str, name: &str) -> &str {
        self.0.get(&format!("auth_{plugin}_{name}")).map_or("", |value| value.trim())
    }

    fn uses(&self, plugin: &str) -> bool {
        let is_listed = self.0.get("auth_plugins").is_some_and(|list| list.contains(&format!("auth_{plugin}")));
        is_listed && parse_flag(self.get(plugin, "enabled")) == Ok(true)
    }
}

impl Import {
    pub(super) async fn bring_ssh_keys(&mut self) -> Result<()> {
        let sql = format!("SELECT {} FROM user_ssh_keys ORDER BY user_ssh_key_id", OldKey::COLUMNS);
        let keys: Vec<OldKey> = self.source.all(&sql).await?;
        if !keys.is_empty() {
            let note = "remove the lines with `kallithea-cli ssh-serve` from authorized_keys, or they go on letting people \
                into Kallithea; docs/ssh.md has the lines for sshd_config that replace them";
            self.report.notes.push(note.to_owned());
        }
        let mut rows = Vec::new();
        let mut seen = HashSet::new();
        for OldKey { user, text, description, created } in keys {
            let Some(user) = self.source.user(user).filter(|user| *user != UserId::DEFAULT) else { continue };
            let cause = match PublicKey::parse(&text) {
                Ok(key) if seen.insert(key.fingerprint.clone()) => {
                    let description = if description.is_empty() { key.comment } else { description };
                    rows.push(params![user, key.fingerprint, key.text, description, created.0]);
                    continue;
                }
                Ok(_) => "it is in the database twice".to_owned(),
                Err(cause) => cause.to_string(),
            };
            let name: String = self.target.one("SELECT name FROM users WHERE id = $1", params![user]).await?;
            self.report.notes.push(format!("an SSH key of `{name}` was left behind: {cause}"));
        }
        self.bring("SSH keys", "ssh_keys (user_id, fingerprint, public_key, description, created_at)", rows).await
    }

    /// The lines of a settings file that go on where Kallithea's external sign-in ended, if it had any.
    pub(super) async fn sign_in_settings(&mut self) -> Result<Option<Secret>> {
        let sql = "SELECT app_settings_name, COALESCE(app_settings_value, '') FROM settings";
        let old = OldSettings(self.source.all(sql).await?.into_iter().collect());
        let mut lines = Vec::new();
        if old.uses("ldap") {
            lines.extend(ldap_lines(&old));
            let is_verified = ["DEMAND", "HARD", ""].contains(&old.get("ldap", "tls_reqcert"));
            if old.get("ldap", "tls_kind") != "PLAIN" && (!is_verified || !old.get("ldap", "cacertdir").is_empty()) {
                let note = "the directory's certificate is always verified; name a private authority in `ldap_ca_file`";
                self.report.notes.push(note.to_owned());
            }
        }
        if old.uses("container") {
            lines.extend(proxy_lines(&old));
        }
        if lines.is_empty() {
            return Ok(None);
        }
        let activates = "user_to_perm g JOIN permissions p ON p.permission_id = g.permission_id \
            WHERE p.permission_name = 'hg.extern_activate.auto' AND g.user_id =";
        let activates = self.source.count(&format!("{activates} {}", self.source.default_user)).await? > 0;
        lines.push(line("activate_external_users", json!(activates)));
        Ok(Some(Secret::new(lines.join("\n") + "\n")))
    }
}

/// JSON spells these values as TOML does.
fn line(name: &str, value: Value) -> String {
    format!("{name} = {value}")
}

fn ldap_lines(old: &OldSettings) -> Vec<String> {
    let kind = old.get("ldap", "tls_kind");
    let scheme = if ["LDAPS", ""].contains(&kind) { "ldaps" } else { "ldap" };
    let port = Some(old.get("ldap", "port")).filter(|port| !port.is_empty()).map(|port| format!(":{port}"));
    let hosts = old.get("ldap", "host").split(',').map(str::trim).filter(|host| !host.is_empty());
    let urls = hosts.map(|host| format!("{scheme}://{host}{}", port.as_deref().unwrap_or_default()));
    let mut lines = vec![line("ldap_url", urls.collect()), line("ldap_starttls", json!(kind == "START_TLS"))];
    let values = LDAP_ROWS.into_iter().map(|(ours, theirs)| (ours, old.get("ldap", theirs)));
    lines.extend(values.filter(|(_, value)| !value.is_empty()).map(|(name, value)| line(name, json!(value))));
    lines
}

fn proxy_lines(old: &OldSettings) -> Vec<String> {
    let names = ["header", "fallback_header"].map(|row| old.get("container", row));
    let header = names.iter().find_map(|name| name.strip_prefix("HTTP_")).unwrap_or("X_FORWARDED_USER");
    vec![
        "# List the proxy in trusted_proxies, let it set this header on every request, and then remove the #."
            .to_owned(),
        format!("#{}", line("proxy_user_header", json!(header.replace('_', "-")))),
        line("proxy_user_keeps_domain", json!(parse_flag(old.get("container", "clean_username")) == Ok(false))),
    ]
}

/// Writes a new file that only its owner can read.
pub(super) async fn write_settings(folder: &Path, text: &Secret) -> Result<PathBuf> {
    const DOING: &str = "write the sign-in settings";
    tokio::fs::create_dir_all(folder).await.doing(DOING)?;
    let mut path = folder.join("sign-in.toml");
    for number in 2.. {
        let mut file = match tokio::fs::File::options().write(true).create_new(true).mode(0o600).open(&path).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                path = folder.join(format!("sign-in-{number}.toml"));
                continue;
            }
            opened => opened.doing(DOING)?,
        };
        file.write_all(text.expose().as_bytes()).await.doing(DOING)?;
        file.sync_all().await.doing(DOING)?;
        break;
    }
    Ok(path)
}
