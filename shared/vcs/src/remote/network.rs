//! The settings by which upstreams are reached, and the address policy applied to one.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, io};

use repoyard_base::addresses::{NoProxy, Policy};
use repoyard_base::secrets::{Secret, Vault};
use repoyard_base::settings::Settings;
use repoyard_base::text::decode_document;
use repoyard_base::{Error, Result};
use url::Host;

use super::ssh::Identity;
use crate::upstream::Upstream;

const LOOKUP_PATIENCE: Duration = Duration::from_secs(10);
/// Behind a proxy there is often no name server for the outside, and its silence is no error.
const LOOKUP_PATIENCE_BEHIND_PROXY: Duration = Duration::from_secs(2);
/// Where Debian, Red Hat, SUSE and Alpine keep their certificate authorities.
const SYSTEM_AUTHORITIES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

pub struct Network {
    policy: Policy,
    proxy: Option<Secret>,
    no_proxy: NoProxy,
    /// Files of authorities to trust besides the system's.
    pub(super) own_authorities: Vec<PathBuf>,
    pub(super) identity: Identity,
}

/// An upstream that passed the policy.
#[derive(Clone)]
pub struct Checked {
    pub upstream: Upstream,
    /// Without a proxy, transfers connect to these and no others.
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) proxy: Option<Secret>,
}

/// The way to a host that passed a policy.
pub(super) struct Route {
    pub addresses: Vec<IpAddr>,
    pub proxy: Option<Secret>,
}

impl Checked {
    /// For programs that take a single address. IPv4 is the likelier to be reachable.
    pub(crate) fn first_address(&self) -> IpAddr {
        self.addresses.iter().copied().min_by_key(IpAddr::is_ipv6).unwrap_or(IpAddr::from([0; 4]))
    }
}

impl Network {
    pub fn new(settings: &Settings, vault: &Vault) -> Result<Self> {
        let from_environment =
            ["SSL_CERT_FILE", "GIT_SSL_CAINFO"].into_iter().filter_map(env::var_os).map(PathBuf::from);
        let own_authorities =
            settings.upstream_ca_file.clone().into_iter().chain(from_environment.filter(|file| file.is_file()));
        Ok(Self {
            policy: settings.upstream_allow.clone(),
            proxy: settings.upstream_proxy.clone(),
            no_proxy: settings.upstream_no_proxy.clone(),
            own_authorities: own_authorities.collect(),
            identity: Identity::derive(vault)?,
        })
    }

    /// The line to put into an SSH upstream's `authorized_keys`.
    pub fn ssh_public_key(&self) -> String {
        self.identity.public_line()
    }

    /// Resolves the host and applies the policy. A failed lookup is a passing error.
    pub async fn check(&self, upstream: Upstream) -> Result<Checked> {
        let Route { addresses, proxy } =
            self.route(upstream.host(), upstream.is_http(), &self.policy, "clone_uri").await?;
        Ok(Checked { upstream, addresses, proxy })
    }

    /// The way to an HTTP address that an upstream has named.
    pub(super) async fn route_to_upstream(&self, url: &url::Url) -> Result<Route> {
        self.route(url.host_str().unwrap_or_default(), true, &self.policy, "clone_uri").await
    }

    /// `argument` is the one that a refusal blames.
    pub(super) async fn route(&self, host: &str, is_http: bool, policy: &Policy, argument: &str) -> Result<Route> {
        let proxy = self.proxy.clone().filter(|_| is_http && !self.no_proxy.has_host(host));
        let found = resolve(host, if proxy.is_some() { LOOKUP_PATIENCE_BEHIND_PROXY } else { LOOKUP_PATIENCE }).await;
        let proxy = proxy.filter(|_| !self.no_proxy.has_addresses(&found));
        let admit = |addresses| policy.admit(host, addresses).map_err(|cause| Error::invalid(argument, cause));
        let addresses = match &proxy {
            // The proxy may pick any of them.
            Some(_) => found.iter().try_for_each(|address| admit(vec![*address]).map(drop)).map(|()| found)?,
            None if found.is_empty() => {
                return Err(Error::Upstream { message: format!("cannot resolve the host `{host}`"), passing: true });
            }
            None => admit(found)?,
        };
        Ok(Route { addresses, proxy })
    }

    /// Writes all trusted authorities into one file, since the programs take only one. This blocks.
    pub(super) fn write_authorities(own: &[PathBuf], file: &Path) -> io::Result<()> {
        let system = SYSTEM_AUTHORITIES.iter().find_map(|file| fs::read(file).ok()).unwrap_or_default();
        fs::write(file, [system, Self::read_authorities(own)?].join(&b'\n'))
    }

    /// As plain PEM, however the files were saved. This blocks.
    pub(super) fn read_authorities(files: &[PathBuf]) -> io::Result<Vec<u8>> {
        let mut all = Vec::new();
        for file in files {
            all.extend(decode_document(&fs::read(file)?).map_err(io::Error::other)?.bytes().filter(u8::is_ascii));
            all.push(b'\n');
        }
        Ok(all)
    }
}

async fn resolve(host: &str, patience: Duration) -> Vec<IpAddr> {
    match Host::parse(host) {
        Ok(Host::Ipv4(address)) => vec![address.into()],
        Ok(Host::Ipv6(address)) => vec![address.into()],
        _ => match tokio::time::timeout(patience, tokio::net::lookup_host((host, 0))).await {
            Ok(Ok(found)) => found.map(|found| found.ip()).collect(),
            _ => Vec::new(),
        },
    }
}
