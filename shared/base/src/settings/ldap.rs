//! The settings of sign-in through a directory.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use url::Url;

use super::source::Source;
use super::{at_least_a_second, certificates, list};
use crate::secrets::Secret;
use crate::text::parse_flag;
use crate::{Error, Result};

#[derive(Clone, Debug)]
pub struct Ldap {
    pub servers: Vec<Server>,
    pub ca_file: Option<PathBuf>,
    pub searcher: Searcher,
    pub base_dn: String,
    pub scope: Scope,
    pub filter: String,
    pub login_attribute: String,
    pub firstname_attribute: String,
    pub lastname_attribute: String,
    pub email_attribute: String,
    pub group_base_dn: Option<String>,
    pub group_filter: String,
    pub sync_interval: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct Server {
    pub url: Url,
    pub starts_tls: bool,
}

/// As whom the directory is searched.
#[derive(Clone, Debug)]
pub enum Searcher {
    Anonymous,
    Account {
        dn: String,
        password: Secret,
    },
    /// The user who signs in, whose name replaces [`Searcher::LOGIN`].
    User {
        pattern: String,
    },
}

impl Searcher {
    pub const LOGIN: &str = "$login";
}

#[derive(Clone, Copy, Debug)]
pub enum Scope {
    Base,
    OneLevel,
    Subtree,
}

const GROUPS: &str =
    "(|(objectClass=groupOfNames)(objectClass=groupOfUniqueNames)(objectClass=posixGroup)(objectClass=group))";

impl Ldap {
    /// `None` without `ldap_url`, so that removing that one line turns it off.
    pub(super) fn read(source: &mut Source) -> Result<Option<Self>> {
        let text = |text: &str| Ok(text.to_owned());
        let urls: Option<Vec<_>> = source.take("ldap_url", |urls| list(urls).map(address).collect())?;
        let starts_tls = source.take("ldap_starttls", parse_flag)?;
        let bind_dn = source.take("ldap_bind_dn", text)?;
        let password = source.take("ldap_bind_password", |password| Ok(Secret::new(password)))?;
        let base_dn = source.take("ldap_base_dn", text)?;
        let unconnected = Self {
            servers: Vec::new(),
            searcher: Searcher::Anonymous,
            base_dn: String::new(),
            ca_file: source.take("ldap_ca_file", certificates)?,
            scope: source.take("ldap_scope", scope)?.unwrap_or(Scope::Subtree),
            filter: source.take("ldap_filter", filter)?.unwrap_or("(objectClass=*)".to_owned()),
            login_attribute: source.take("ldap_login_attribute", attribute)?.unwrap_or("uid".to_owned()),
            firstname_attribute: source.take("ldap_firstname_attribute", attribute)?.unwrap_or("givenName".to_owned()),
            lastname_attribute: source.take("ldap_lastname_attribute", attribute)?.unwrap_or("sn".to_owned()),
            email_attribute: source.take("ldap_email_attribute", attribute)?.unwrap_or("mail".to_owned()),
            group_base_dn: source.take("ldap_group_base_dn", text)?,
            group_filter: source.take("ldap_group_filter", filter)?.unwrap_or(GROUPS.to_owned()),
            sync_interval: source.take("ldap_sync_interval", at_least_a_second)?,
        };
        let Some(urls) = urls.filter(|urls| !urls.is_empty()) else { return Ok(None) };
        let searcher = searcher(bind_dn, password)?;
        if unconnected.sync_interval.is_some() && matches!(searcher, Searcher::User { .. }) {
            return Err(lacks("ldap_sync_interval", "ldap_bind_password"));
        }
        let server = |url: Url| Server {
            starts_tls: url.scheme() == "ldap" && starts_tls.unwrap_or(!is_this_machine(&url)),
            url,
        };
        Ok(Some(Self {
            servers: urls.into_iter().map(server).collect(),
            searcher,
            base_dn: base_dn.ok_or_else(|| lacks("ldap_url", "ldap_base_dn"))?,
            ..unconnected
        }))
    }
}

fn lacks(given: &str, needed: &str) -> Error {
    Error::Setup(format!("the setting `{given}` needs `{needed}` too"))
}

fn searcher(dn: Option<String>, password: Option<Secret>) -> Result<Searcher> {
    match (dn, password) {
        (None, None) => Ok(Searcher::Anonymous),
        (Some(dn), Some(password)) => Ok(Searcher::Account { dn, password }),
        (Some(pattern), None) if pattern.contains(Searcher::LOGIN) => Ok(Searcher::User { pattern }),
        (Some(_), None) => Err(lacks("ldap_bind_dn", "ldap_bind_password")),
        (None, Some(_)) => Err(lacks("ldap_bind_password", "ldap_bind_dn")),
    }
}

/// The message leaves the value out, since it may hold a password.
fn address(text: &str) -> Result<Url, String> {
    let is_plain = |url: &Url| url.has_host() && url.username().is_empty() && matches!(url.path(), "" | "/");
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "ldap" | "ldaps")).filter(is_plain);
    url.ok_or("each address must be like ldaps://ldap.example.com or ldap://ldap.example.com:389".to_owned())
}

fn is_this_machine(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

fn scope(text: &str) -> Result<Scope, String> {
    match text.to_lowercase().as_str() {
        "base" => Ok(Scope::Base),
        "one" | "onelevel" => Ok(Scope::OneLevel),
        "sub" | "subtree" => Ok(Scope::Subtree),
        _ => Err(format!("`{text}` is not one of base, onelevel and subtree")),
    }
}

fn filter(text: &str) -> Result<String, String> {
    if text.matches('(').count() != text.matches(')').count() || !text.contains('=') {
        return Err(format!("`{text}` is not a filter like (objectClass=person)"));
    }
    if ["%s", "{0}", Searcher::LOGIN].iter().any(|placeholder| text.contains(placeholder)) {
        return Err("it takes no placeholder, since the test of `ldap_login_attribute` is added to it".to_owned());
    }
    Ok(if text.starts_with('(') { text.to_owned() } else { format!("({text})") })
}

fn attribute(text: &str) -> Result<String, String> {
    match text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.;".contains(&byte)) {
        true => Ok(text.to_owned()),
        false => Err(format!("`{text}` is not the name of an attribute")),
    }
}
