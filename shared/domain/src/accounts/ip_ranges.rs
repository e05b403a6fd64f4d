//! The addresses that a user may connect from. The ranges of `default` apply to everyone.

use ipnet::IpNet;
use repoyard_base::addresses::parse_range;
use repoyard_base::ids::UserId;
use repoyard_base::{Error, Result};

use super::User;
use crate::Session;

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
