//! Where a request comes from, and the address under which it reached us.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, header};
use ipnet::IpNet;
use repoyard_base::settings::Settings;
use repoyard_base::text::decode_stored;

#[derive(Clone)]
pub struct Client {
    pub ip: IpAddr,
    /// Scheme, host and prefix, without a final slash.
    pub base_url: Arc<str>,
    /// The user that a trusted proxy names.
    pub vouched: Option<Arc<str>>,
}

impl Client {
    pub fn new(settings: &Settings, peer: IpAddr, headers: &HeaderMap) -> Self {
        let peer = peer.to_canonical();
        let proxies = &settings.trusted_proxies;
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let origin = settings.public_origin.clone().unwrap_or_else(|| {
            let is_https = is_among(proxies, peer)
                && text("x-forwarded-proto").is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"));
            // The host ends up in commands that people paste into a shell.
            let is_plain =
                |host: &&str| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte));
            let host = text(header::HOST.as_str()).filter(is_plain).and_then(|host| host.parse::<Authority>().ok());
            format!(
                "http{}://{}",
                if is_https { "s" } else { "" },
                host.map_or_else(|| settings.listen.to_string(), |host| host.to_string())
            )
        });
        let hops =
            headers.get_all("x-forwarded-for").iter().flat_map(|value| value.to_str().unwrap_or_default().split(','));
        let user_header = settings.proxy_user_header.as_ref().filter(|_| is_among(proxies, peer));
        let vouched = user_header.and_then(|name| named_user(headers, name));
        Self { vouched, ip: first_untrusted(proxies, peer, hops), base_url: (origin + &settings.url_prefix).into() }
    }

    pub fn is_https(&self) -> bool {
        self.base_url.starts_with("https:")
    }
}

/// Of two such headers, one is the client's own.
fn named_user(headers: &HeaderMap, name: &str) -> Option<Arc<str>> {
    let [value] = Vec::from_iter(headers.get_all(name))[..] else { return None };
    let user = decode_stored(value.as_bytes());
    // Apache sends "(null)" for a visitor who has not signed in.
    Some(user.trim()).filter(|user| !user.is_empty() && *user != "(null)").map(Arc::from)
}

fn is_among(ranges: &[IpNet], address: IpAddr) -> bool {
    ranges.iter().any(|range| range.contains(&address))
}

/// Each trusted proxy vouches for the hop before it. Whatever is further left, anyone may have written.
fn first_untrusted<'a>(proxies: &[IpNet], peer: IpAddr, hops: impl DoubleEndedIterator<Item = &'a str>) -> IpAddr {
    let mut hops = hops.rev().map(str::trim);
    let mut address = peer;
    while let Some(hop) = hops.next().filter(|_| is_among(proxies, address)) {
        let parsed = hop.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()));
        // An unreadable hop is an unknown client, not the proxy itself.
        address = parsed.map_or(IpAddr::from([0; 4]), |found: IpAddr| found.to_canonical());
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_trusted_proxies_are_believed() {
        let proxies = ["10.0.0.0/8".parse().unwrap()];
        let client =
            |peer: &str, header: &str| first_untrusted(&proxies, peer.parse().unwrap(), header.split(',')).to_string();
        assert_eq!(client("192.0.2.1", "198.51.100.1"), "192.0.2.1");
        assert_eq!(client("10.0.0.1", "198.51.100.1, 192.0.2.7:443, 10.0.0.2"), "192.0.2.7");
        assert_eq!(client("10.0.0.1", "10.0.0.3, unknown"), "0.0.0.0");
    }
}
