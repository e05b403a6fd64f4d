//! The other ways in: SSH keys, and the settings of LDAP and of a proxy.

use std::collections::HashSet;

use repoyard_base::Result;
use repoyard_base::ids::UserId;
use repoyard_base::text::parse_flag;
use serde_json::json;

use super::settings_file::line;
use super::source::Stamp;
use super::{Import, Source};
use crate::access::{Grantee, globals};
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

impl Import {
    pub(super) async fn bring_ssh_keys(&mut self) -> Result<()> {
        let keys: Vec<OldKey> =
            self.source.all_of(OldKey::COLUMNS, "user_ssh_keys", "ORDER BY user_ssh_key_id").await?;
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

    /// The lines of a settings file that go on where the old server's external sign-in ended.
    pub(super) async fn sign_in_lines(&mut self) -> Result<Vec<String>> {
        let old = &self.source;
        let mut lines = Vec::new();
        if uses(old, "ldap") {
            lines.extend(ldap_lines(old));
            let is_verified = ["DEMAND", "HARD", ""].contains(&old.setting("auth_ldap_tls_reqcert"));
            let has_authority = !old.setting("auth_ldap_cacertdir").is_empty();
            if old.setting("auth_ldap_tls_kind") != "PLAIN" && (!is_verified || has_authority) {
                let note = "the directory's certificate is always verified; name a private authority in `ldap_ca_file`";
                self.report.notes.push(note.to_owned());
            }
        }
        let is_on_in_ini =
            |name| old.ini.as_ref().and_then(|ini| ini.get(name)).is_some_and(|value| parse_flag(&value) == Ok(true));
        if uses(old, "container") || is_on_in_ini("container_auth_enabled") || is_on_in_ini("proxypass_auth_enabled") {
            lines.extend(proxy_lines(old));
            let note = "sign-in through a proxy stays off until you finish its lines in the settings file";
            self.report.notes.push(note.to_owned());
        }
        if !lines.is_empty() {
            let flags = globals::own(&mut self.target, Grantee::User(UserId::DEFAULT)).await?;
            lines.push(line(
                "activate_external_users",
                json!(flags.iter().any(|flag| flag == "hg.extern_activate.auto")),
            ));
        }
        Ok(lines)
    }
}

fn uses(old: &Source, plugin: &str) -> bool {
    let plugins = old.setting("auth_plugins");
    (plugins.is_empty() || plugins.contains(&format!("auth_{plugin}"))) && old.is_on(&format!("auth_{plugin}_enabled"))
}

fn ldap_lines(old: &Source) -> Vec<String> {
    let row = |name| old.setting(&format!("auth_ldap_{name}"));
    let scheme = if ["LDAPS", ""].contains(&row("tls_kind")) { "ldaps" } else { "ldap" };
    let port = Some(row("port")).filter(|port| !port.is_empty()).map(|port| format!(":{port}"));
    let hosts = row("host").split(',').map(str::trim).filter(|host| !host.is_empty());
    let urls = hosts.map(|host| format!("{scheme}://{host}{}", port.as_deref().unwrap_or_default()));
    let mut lines =
        vec![line("ldap_url", urls.collect()), line("ldap_starttls", json!(row("tls_kind") == "START_TLS"))];
    let values = LDAP_ROWS.into_iter().map(|(ours, theirs)| (ours, row(theirs)));
    lines.extend(values.filter(|(_, value)| !value.is_empty()).map(|(name, value)| line(name, json!(value))));
    lines
}

fn proxy_lines(old: &Source) -> Vec<String> {
    let names = ["auth_container_header", "auth_container_fallback_header"].map(|row| old.setting(row));
    let header = names.iter().find_map(|name| name.strip_prefix("HTTP_")).unwrap_or("X_FORWARDED_USER");
    let keeps_domain = parse_flag(old.setting("auth_container_clean_username")) == Ok(false);
    vec![
        "# List the proxy in trusted_proxies, let it set this header on every request, and then remove the #."
            .to_owned(),
        format!("#{}", line("proxy_user_header", json!(header.replace('_', "-")))),
        line("proxy_user_keeps_domain", json!(keeps_domain)),
    ]
}
