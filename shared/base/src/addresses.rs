//! Network addresses: ranges of them, and which ones the server may connect to.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;

use ipnet::IpNet;

use crate::text::shorten;

/// Loopback, private, link-local, shared, multicast and reserved ranges.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let ranges = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 \
        192.168.0.0/16 198.18.0.0/15 224.0.0.0/3 ::/96 64:ff9b:1::/48 fc00::/7 fe80::/9 ff00::/8";
    ranges.split_whitespace().filter_map(|range| range.parse().ok()).collect()
});

/// Reads a network, or a single address.
pub fn parse_range(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let with_netmask = || {
        let (address, mask) = text.split_once('/')?;
        IpNet::with_netmask(address.parse().ok()?, mask.parse().ok()?).ok()
    };
    let single = || text.parse().ok().map(|address: IpAddr| address.to_canonical().into());
    let range = text.parse().ok().or_else(single).or_else(with_netmask);
    range
        .map(|range: IpNet| range.trunc())
        .ok_or_else(|| format!("`{}` is not an address or a range like 10.0.0.0/8", shorten(text, 60)))
}

/// Exceptions to the rule that the server connects only to public addresses.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    setting: &'static str,
    ranges: Vec<IpNet>,
    hosts: Vec<String>,
}

impl Policy {
    /// Names the setting that refusals point to.
    pub fn of_setting(self, setting: &'static str) -> Self {
        Self { setting, ..self }
    }

    /// Whether the host is allowed by name, wherever that leads.
    pub fn names(&self, host: &str) -> bool {
        self.hosts.iter().any(|listed| listed.eq_ignore_ascii_case(host.trim_end_matches('.')))
    }

    pub fn parse<'a>(entries: impl Iterator<Item = &'a str>) -> Result<Self, String> {
        let is_host = |entry: &str| {
            entry.bytes().all(|b| b.is_ascii_alphanumeric() || b".-_".contains(&b))
                && entry.contains(char::is_alphabetic)
        };
        let mut policy = Self::default();
        for entry in entries {
            match parse_range(entry) {
                Ok(range) => policy.ranges.push(range),
                Err(_) if is_host(entry) => policy.hosts.push(entry.trim_end_matches('.').to_lowercase()),
                Err(_) => return Err(format!("`{entry}` is neither a range like 10.0.0.0/8 nor a host name")),
            }
        }
        Ok(policy)
    }

    /// Keeps those of a host's addresses that may be connected to, and fails if none is left.
    pub fn admit(&self, host: &str, mut addresses: Vec<IpAddr>) -> Result<Vec<IpAddr>, String> {
        let setting = self.setting;
        if !self.names(host) {
            let within = |ranges: &[IpNet], address| ranges.iter().any(|range| range.contains(&unwrapped(address)));
            addresses.retain(|&address| within(&self.ranges, address) || !within(&NOT_PUBLIC, address));
        }
        if addresses.is_empty() {
            return Err(format!(
                "`{host}` is a loopback, private or link-local address; list it in the setting `{setting}` to use it"
            ));
        }
        Ok(addresses)
    }
}

/// The `upstream_no_proxy` setting: ranges, and names with all below them.
#[derive(Clone, Debug, Default)]
pub struct NoProxy {
    listed: Policy,
    has_all: bool,
}

impl NoProxy {
    pub fn parse<'a>(entries: impl Iterator<Item = &'a str>) -> Result<Self, String> {
        let (stars, others): (Vec<_>, Vec<_>) = entries.partition(|entry| *entry == "*");
        let listed = Policy::parse(others.into_iter().map(|entry| entry.trim_start_matches(['*', '.'])))?;
        Ok(Self { listed, has_all: !stars.is_empty() })
    }

    pub fn has_host(&self, host: &str) -> bool {
        let host = format!(".{}", host.trim_end_matches('.').to_lowercase());
        self.has_all || self.listed.hosts.iter().any(|domain| host.ends_with(&format!(".{domain}")))
    }

    pub fn has_addresses(&self, addresses: &[IpAddr]) -> bool {
        addresses.iter().any(|address| self.listed.ranges.iter().any(|range| range.contains(address)))
    }
}

/// The IPv4 address that a mapped, NAT64 or 6to4 address leads to.
fn unwrapped(address: IpAddr) -> IpAddr {
    let IpAddr::V6(v6) = address else { return address };
    match v6.segments() {
        [0, 0, 0, 0, 0, 0xffff, high, low] | [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into()
        }
        _ => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(entries: &str, host: &str, address: &str) -> bool {
        Policy::parse(entries.split_whitespace()).unwrap().admit(host, vec![address.parse().unwrap()]).is_ok()
    }

    #[test]
    fn ranges_have_one_spelling() {
        let spellings =
            [(" 10.1.2.3/8 ", "10.0.0.0/8"), ("10.1.2.3/255.0.0.0", "10.0.0.0/8"), ("::FFFF:10.0.0.1", "10.0.0.1/32")];
        for (typed, stored) in spellings {
            assert_eq!(parse_range(typed).unwrap().to_string(), stored);
        }
        assert!(parse_range("10.0.0.0/33").is_err() && parse_range("example.com").is_err());
    }

    #[test]
    fn only_public_addresses_pass_by_default() {
        let inner = "127.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.1.1 169.254.1.1 100.64.0.1 255.255.255.255 :: ::1 \
            fd00::1 fe80::1 ::ffff:127.0.0.1 64:ff9b::a00:1 2002:7f00:1::";
        for address in inner.split_whitespace() {
            assert!(!admits("", "host", address), "{address}");
        }
        for address in ["203.0.113.5", "172.32.0.1", "2001:db8::1", "64:ff9b::cb00:7105"] {
            assert!(admits("", "host", address), "{address}");
        }
    }

    #[test]
    fn listed_ranges_and_hosts_pass() {
        assert!(admits("10.0.0.0/8", "host", "10.1.2.3") && !admits("10.0.0.0/8", "host", "192.168.1.1"));
        assert!(admits("Git.Corp", "git.corp.", "10.1.2.3") && !admits("git.corp", "x.git.corp", "10.1.2.3"));
        assert!(Policy::parse(["10.0.0.300"].into_iter()).is_err());
    }

    #[test]
    fn a_mixed_answer_loses_its_inner_addresses() {
        let public = "203.0.113.5".parse().unwrap();
        let inner = "10.0.0.1".parse().unwrap();
        assert_eq!(Policy::default().admit("host", vec![inner, public]), Ok(vec![public]));
    }

    #[test]
    fn a_name_that_needs_no_proxy_covers_those_below_it() {
        let direct = NoProxy::parse(["Corp.example", "*.lab", ".home", "10.0.0.0/8"].into_iter()).unwrap();
        assert!(["corp.example", "git.CORP.example.", "a.b.lab", "home"].iter().all(|host| direct.has_host(host)));
        assert!(!["notcorp.example", "corp.example.org"].iter().any(|host| direct.has_host(host)));
        assert!(direct.has_addresses(&["10.1.2.3".parse().unwrap()]) && !direct.has_addresses(&[]));
    }
}
