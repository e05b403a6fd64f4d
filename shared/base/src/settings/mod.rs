//! The settings of every Repoyard process. `docs/settings.md` describes each.

pub mod ldap;
mod source;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use url::{Position, Url};

use self::ldap::Ldap;
use self::source::Source;
use crate::addresses::{NoProxy, Policy, parse_range};
use crate::secrets::Secret;
use crate::text::{decode_document, parse_duration, parse_flag, parse_size};
use crate::{Error, Result};

pub const DEFAULT_FILE: &str = "repoyard.toml";
const DAY: u64 = 86_400;

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    pub worker_listen: Option<SocketAddr>,
    /// Scheme and host as clients see them, without a path.
    pub public_origin: Option<String>,
    /// Empty, or a path with a leading slash and no trailing one.
    pub url_prefix: String,
    pub data_dir: PathBuf,
    pub repo_root: PathBuf,
    pub database_url: Option<Secret>,
    pub database_connections: u32,
    pub redis_url: Option<Secret>,
    pub secret_key: Option<Secret>,
    pub admin_key: Option<Secret>,
    pub dialect: String,
    /// Unset: on, or what an import found.
    pub anonymous: Option<bool>,
    pub api_access_controllers_whitelist: Vec<String>,
    pub upstream_allow: Policy,
    pub webhook_allow: Policy,
    pub upstream_proxy: Option<Secret>,
    pub upstream_no_proxy: NoProxy,
    pub upstream_ca_file: Option<PathBuf>,
    pub trusted_proxies: Vec<IpNet>,
    /// In lower case.
    pub proxy_user_header: Option<String>,
    pub proxy_user_keeps_domain: bool,
    pub ldap: Option<Ldap>,
    pub activate_external_users: bool,
    /// Without a final slash.
    pub ssh_url: Option<String>,
    pub ssh_account: Option<String>,
    /// Unset: public only to a loopback client of a server that listens on loopback.
    pub metrics_public: Option<bool>,
    pub worker_concurrency: u32,
    pub max_transfers: u32,
    pub clone_cache_bytes: u64,
    pub max_large_file_bytes: Option<u64>,
    pub max_queued_jobs_per_user: u32,
    pub min_mirror_interval: Duration,
    pub job_attempts: u32,
    pub lease: Duration,
    pub retry_delay: Duration,
    pub stall_limit: Duration,
    pub drain_limit: Duration,
    pub job_retention: Duration,
    pub trash_retention: Duration,
    pub kept_tip_retention: Duration,
    pub prune_after: Duration,
    pub audit_retention: Option<Duration>,
    pub log_json: bool,
    pub log_level: tracing::Level,
}

impl Settings {
    /// Reads `file` (else `repoyard.toml`, if there is one) and the `REPOYARD_*` variables.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        Self::read(Source::gather(file.unwrap_or(Path::new(DEFAULT_FILE)), file.is_some())?)
    }

    /// As [`Self::load`], for a file that may still have to be written.
    pub fn load_if_there(file: &Path) -> Result<Self> {
        Self::read(Source::gather(file, false)?)
    }

    /// Whether a file with this text would be accepted.
    pub fn check_text(text: &str) -> Result<()> {
        Self::read(Source::parse("the file", text, std::iter::empty())?).map(drop)
    }

    /// The settings that a file with this text has a line for.
    pub fn names_in(text: &str) -> Result<Vec<String>> {
        Ok(Source::parse("the file", text, std::iter::empty())?.into_names())
    }

    fn read(mut source: Source) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(2, |cores| cores.get() as u32);
        let seconds = Duration::from_secs;
        let data_dir = source.take("data_dir", path)?.map_or_else(|| path("repoyard-data"), Ok).unwrap_or_default();
        let public_url = source.take("public_url", web_address)?;
        let prefix_in_url = public_url.as_ref().map(|url| url.path().trim_end_matches('/').to_owned());
        let settings = Self {
            listen: source.take("listen", address)?.unwrap_or(SocketAddr::from(([127, 0, 0, 1], 5000))),
            worker_listen: source.take("worker_listen", address)?,
            public_origin: public_url.map(|url| url.origin().ascii_serialization()),
            url_prefix: source.take("url_prefix", prefix)?.or(prefix_in_url).unwrap_or_default(),
            repo_root: source.take("repo_root", path)?.unwrap_or_else(|| data_dir.join("repos")),
            data_dir,
            database_url: source.take("database_url", |url| url_of(url, &["sqlite", "postgres", "postgresql"]))?,
            database_connections: source.take("database_connections", count)?.unwrap_or(10).max(2),
            redis_url: source.take("redis_url", |url| url_of(url, &["redis", "rediss", "redis+unix", "unix"]))?,
            secret_key: source.take("secret_key", |key| Ok(Secret::new(key)))?,
            admin_key: source.take("admin_key", admin_key)?,
            dialect: source.take("dialect", |name| Ok(name.to_lowercase()))?.unwrap_or_else(|| "standard".to_owned()),
            anonymous: source.take("anonymous", parse_flag)?,
            api_access_controllers_whitelist: source
                .take("api_access_controllers_whitelist", |names| Ok(list(names).map(str::to_owned).collect()))?
                .unwrap_or_default(),
            upstream_allow: source
                .take("upstream_allow", |entries| Policy::parse(list(entries)))?
                .unwrap_or_default()
                .of_setting("upstream_allow"),
            webhook_allow: source
                .take("webhook_allow", |entries| Policy::parse(list(entries)))?
                .unwrap_or_default()
                .of_setting("webhook_allow"),
            upstream_proxy: source.take("upstream_proxy", proxy)?,
            upstream_no_proxy: source
                .take("upstream_no_proxy", |entries| NoProxy::parse(list(entries)))?
                .unwrap_or_default(),
            upstream_ca_file: source.take("upstream_ca_file", certificates)?,
            trusted_proxies: source
                .take("trusted_proxies", |ranges| list(ranges).map(parse_range).collect())?
                .unwrap_or_default(),
            proxy_user_header: source.take("proxy_user_header", header_name)?,
            proxy_user_keeps_domain: source.take("proxy_user_keeps_domain", parse_flag)?.unwrap_or(false),
            ldap: Ldap::read(&mut source)?,
            activate_external_users: source.take("activate_external_users", parse_flag)?.unwrap_or(true),
            ssh_url: source.take("ssh_url", ssh_address)?,
            ssh_account: source.take("ssh_account", |name| Ok(name.to_owned()))?,
            metrics_public: source.take("metrics_public", parse_flag)?,
            worker_concurrency: source.take("worker_concurrency", count)?.unwrap_or((4 * cores).max(8)),
            max_transfers: source.take("max_transfers", count)?.unwrap_or((4 * cores).max(16)),
            clone_cache_bytes: source.take("clone_cache_size", parse_size)?.unwrap_or(2 << 30),
            max_large_file_bytes: source.take("max_large_file_size", parse_size)?,
            max_queued_jobs_per_user: source.take("max_queued_jobs_per_user", count)?.unwrap_or(25_000),
            min_mirror_interval: source.take("min_mirror_interval", parse_duration)?.unwrap_or_default(),
            job_attempts: source.take("job_attempts", count)?.unwrap_or(4),
            lease: source.take("lease_seconds", at_least_a_second)?.unwrap_or(seconds(30)),
            retry_delay: source.take("retry_seconds", parse_duration)?.unwrap_or(seconds(2)),
            stall_limit: source.take("stall_seconds", at_least_a_second)?.unwrap_or(seconds(60)),
            drain_limit: source.take("drain_seconds", parse_duration)?.unwrap_or(seconds(25)),
            job_retention: source.take("job_retention", at_least_a_second)?.unwrap_or(seconds(7 * DAY)),
            trash_retention: source.take("trash_retention", at_least_a_second)?.unwrap_or(seconds(30 * DAY)),
            kept_tip_retention: source.take("kept_tip_retention", at_least_a_second)?.unwrap_or(seconds(90 * DAY)),
            prune_after: source.take("prune_after", at_least_a_second)?.unwrap_or(seconds(14 * DAY)),
            audit_retention: source.take("audit_retention", at_least_a_second)?,
            log_json: source.take("log_format", is_json)?.unwrap_or(false),
            log_level: source.take("log_level", log_level)?.unwrap_or(tracing::Level::INFO),
        };
        source.refuse_leftovers()?;
        if settings.proxy_user_header.is_some() && settings.trusted_proxies.is_empty() {
            return Err(Error::Setup("the setting `proxy_user_header` needs `trusted_proxies` too".to_owned()));
        }
        Ok(settings)
    }

    pub fn secret_key_file(&self) -> PathBuf {
        self.data_dir.join("secret_key")
    }

    pub fn sqlite_file(&self) -> PathBuf {
        self.data_dir.join("repoyard.db")
    }
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c == ';' || c.is_whitespace()).filter(|entry| !entry.is_empty())
}

fn path(text: &str) -> Result<PathBuf, String> {
    let expanded = match (text.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => PathBuf::from(text),
    };
    std::path::absolute(expanded).map_err(|error| error.to_string())
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text.to_socket_addrs().ok().and_then(|addresses| addresses.min());
    found.ok_or_else(|| format!("`{text}` is not an address and port like 127.0.0.1:5000"))
}

fn web_address(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or_else(|| format!("`{text}` is not an address like https://code.example.com"))?;
    prefix(url.path()).map(|_| url)
}

/// It ends up in commands that people paste into a shell.
fn ssh_address(text: &str) -> Result<String, String> {
    let place = text.split_once("://").map_or(text, |(_, place)| place).trim_end_matches('/');
    let is_plain = place.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_@:[]".contains(&byte));
    let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("ssh://{text}") }).ok();
    match url.filter(|url| is_plain && url.scheme() == "ssh" && url.has_host() && url.password().is_none()) {
        Some(_) => Ok(format!("ssh://{place}")),
        None => Err("it must be like ssh://repoyard@code.example.com, with :port if needed".to_owned()),
    }
}

fn prefix(text: &str) -> Result<String, String> {
    let parts = text.split('/').filter(|part| !part.is_empty());
    if parts
        .clone()
        .any(|part| part.starts_with('.') || !part.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.~".contains(&b)))
    {
        return Err(format!("`{text}` is not a plain path like /repos"));
    }
    Ok(parts.map(|part| format!("/{part}")).collect())
}

/// The message leaves the value out, since it may hold a password.
fn url_of(text: &str, schemes: &[&str]) -> Result<Secret, String> {
    match text.split_once(':') {
        Some((scheme, rest)) if schemes.contains(&scheme.to_lowercase().as_str()) => {
            Ok(Secret::new(format!("{}:{rest}", scheme.to_lowercase())))
        }
        _ => Err(format!("it must start with {}://", schemes.join(":// or "))),
    }
}

/// The message leaves the value out, since it may hold a password.
fn proxy(text: &str) -> Result<Secret, String> {
    let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") }).ok();
    let url = url.filter(|url| url.scheme() == "http" && url.path() == "/");
    let url =
        url.ok_or("it must be like http://proxy.example.com:3128, with user:password@ before the host if needed")?;
    // Spelled out, since Git would take no port to mean 1080.
    Ok(Secret::new(format!("{}:{}", &url[..Position::AfterHost], url.port().unwrap_or(80))))
}

fn certificates(text: &str) -> Result<PathBuf, String> {
    let file = path(text)?;
    let content = std::fs::read(&file).map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    match decode_document(&content).is_ok_and(|text| text.contains("-----BEGIN CERTIFICATE-----")) {
        true => Ok(file),
        false => {
            Err(format!("{} has no certificate in PEM form; `openssl x509 -inform der` converts one", file.display()))
        }
    }
}

fn header_name(text: &str) -> Result<String, String> {
    match text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        true => Ok(text.to_lowercase()),
        false => Err(format!("`{text}` is not the name of a header like X-Forwarded-User")),
    }
}

fn admin_key(text: &str) -> Result<Secret, String> {
    if text.len() < 20 || !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
        return Err("it must be at least 20 letters and digits (generated keys have 40)".to_owned());
    }
    Ok(Secret::new(text))
}

fn count(text: &str) -> Result<u32, String> {
    let number = text.parse().ok().filter(|number| (1..=10_000_000).contains(number));
    number.ok_or_else(|| format!("`{text}` is not a whole number from 1 to 10000000"))
}

fn at_least_a_second(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if duration.as_secs() == 0 { Err(format!("`{text}` is less than a second")) } else { Ok(duration) }
}

fn is_json(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "json" => Ok(true),
        "text" => Ok(false),
        _ => Err(format!("`{text}` is neither text nor json")),
    }
}

fn log_level(text: &str) -> Result<tracing::Level, String> {
    let name = text.to_lowercase().replace("warning", "warn");
    name.parse().map_err(|_| format!("`{text}` is not one of error, warn, info, debug and trace"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &str, variables: &[(&str, &str)]) -> Result<Settings> {
        let variables = variables.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        Settings::read(Source::parse("repoyard.toml", file, variables)?)
    }

    #[test]
    fn the_environment_overrides_the_file() {
        let file = "Lease_Seconds = 5\r\nanonymous = \" True \"\r\ntrusted_proxies = [\"10.0.0.1\", \"::1\"]\r\n";
        let settings = read(file, &[("REPOYARD_LEASE_SECONDS", "2m"), ("PATH", "/bin")]).unwrap();
        assert_eq!((settings.lease.as_secs(), settings.anonymous), (120, Some(true)));
        assert_eq!(settings.trusted_proxies.len(), 2);
    }

    #[test]
    fn mistakes_are_named() {
        let message = |file, variables| read(file, variables).unwrap_err().to_string();
        assert!(message("lisen = \"x\"", &[]).contains("`lisen` in repoyard.toml; did you mean `listen`?"));
        assert!(message("", &[("REPOYARD_WORKER_CONCURRENCY", "0")]).contains("REPOYARD_WORKER_CONCURRENCY"));
        assert!(!message("database_url = \"mysql://u:hunter2@h\"", &[]).contains("hunter2"));
        assert!(!message("secret_key = hunter2", &[]).contains("hunter2"));
    }

    #[test]
    fn only_a_directory_on_this_machine_goes_without_tls_unasked() {
        let file =
            "ldap_url = [\"LDAP://dc1.example.com\", \"ldaps://dc2\", \"ldap://[::1]:389/\"]\nldap_base_dn = \"dc=t\"";
        let starts_tls = |variables| {
            let servers = read(file, variables).unwrap().ldap.unwrap().servers;
            servers.iter().map(|server| server.starts_tls).collect::<Vec<_>>()
        };
        assert_eq!(starts_tls(&[]), [true, false, false]);
        assert_eq!(starts_tls(&[("REPOYARD_LDAP_STARTTLS", "No")]), [false, false, false]);
        assert_eq!(starts_tls(&[("REPOYARD_LDAP_STARTTLS", "True")]), [true, false, true]);
    }

    #[test]
    fn the_prefix_follows_the_public_url() {
        let settings = read("public_url = \"https://example.com/code/\"", &[]).unwrap();
        assert_eq!(
            (settings.public_origin.unwrap().as_str(), settings.url_prefix.as_str()),
            ("https://example.com", "/code")
        );
    }

    #[test]
    fn the_example_file_and_the_manual_cover_every_setting() {
        let example = include_str!("../../../../deploy/repoyard.toml");
        let uncommented: Vec<_> =
            example.lines().filter(|line| !line.starts_with("# ")).map(|line| line.trim_start_matches('#')).collect();
        let authority = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(authority.path(), "-----BEGIN CERTIFICATE-----").unwrap();
        let files = ["REPOYARD_UPSTREAM_CA_FILE", "REPOYARD_LDAP_CA_FILE"];
        read(&uncommented.join("\n"), &files.map(|name| (name, authority.path().to_str().unwrap()))).unwrap();
        let names = concat!(include_str!("ldap.rs"), include_str!("mod.rs"))
            .split(".take(\"")
            .skip(1)
            .filter_map(|rest| rest.split_once("\","))
            .map(|(name, _)| name);
        for name in names.filter(|name| name.len() < 40) {
            assert!(example.contains(&format!("{name} = ")), "{name} is missing from deploy/repoyard.toml");
            assert!(
                include_str!("../../../../docs/settings.md").contains(&format!("`{name}`")),
                "{name} is not documented"
            );
        }
    }
}
