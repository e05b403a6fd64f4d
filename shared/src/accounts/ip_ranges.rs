//! The addresses that a user may connect from. The ranges of `default` apply to everyone.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{User, UserId};
use crate::text::shorten;
use crate::{Error, Result, Session};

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

/// The ranges that hold for a user. None at all means no restriction.
pub async fn in_force(session: &mut Session, user: UserId) -> Result<Vec<IpNet>> {
    let ranges: Vec<String> = session.all("SELECT cidr FROM ip_ranges WHERE user_id IN (1, $1)", params![user]).await?;
    ranges.iter().map(|range| parse_range(range).map_err(Error::Internal)).collect()
}

pub async fn add(session: &mut Session, user: &User, typed: &str) -> Result<IpNet> {
    let range = parse_range(typed).map_err(|cause| Error::invalid("ip_addr", cause))?;
    let insert = "INSERT INTO ip_ranges (user_id, cidr) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    session.change(insert, params![user.id, range.to_string()]).await?;
    Ok(range)
}

pub async fn remove(session: &mut Session, user: &User, typed: &str) -> Result<IpNet> {
    let range = parse_range(typed).map_err(|cause| Error::invalid("ip_addr", cause))?;
    match session
        .change("DELETE FROM ip_ranges WHERE user_id = $1 AND cidr = $2", params![user.id, range.to_string()])
        .await?
    {
        0 => Err(Error::not_found("IP range", range)),
        _ => Ok(range),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_have_one_spelling() {
        let spellings =
            [(" 10.1.2.3/8 ", "10.0.0.0/8"), ("10.1.2.3/255.0.0.0", "10.0.0.0/8"), ("::FFFF:10.0.0.1", "10.0.0.1/32")];
        for (typed, stored) in spellings {
            assert_eq!(parse_range(typed).unwrap().to_string(), stored);
        }
        assert!(parse_range("10.0.0.0/33").is_err() && parse_range("example.com").is_err());
    }
}
