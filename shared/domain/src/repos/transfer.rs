//! Handing a repository group to another owner.

use super::group_edits;
use repoyard_base::ids::{RepoGroupId, UserId};
use repoyard_base::{Error, Result};

use super::groups::{self, RepoGroup};
use crate::access::Level;
use crate::accounts::users;
use crate::{Actor, Session};

/// What an actor is to a group, and the group that makes them so.
pub struct Role {
    pub is_owner: bool,
    pub level: Level,
    pub source: RepoGroup,
}

/// Makes `owner` the group's owner, and returns the group with the actor's role afterwards.
pub async fn transfer(
    session: &mut Session,
    actor: &Actor,
    id: RepoGroupId,
    owner: Option<UserId>,
) -> Result<(RepoGroup, Role)> {
    session.begin().await?;
    let mut group = groups::by_id(session, actor, id).await?;
    if !actor.admin && !role(session, actor, &group).await?.is_owner {
        return Err(match group.level {
            Level::None => Error::not_found("repository group", id),
            _ => Error::Forbidden(
                "only an administrator, or the owner of the group or of one above it, may transfer it".to_owned(),
            ),
        });
    }
    if let Some(owner) = owner {
        let user = users::by_id(session, owner).await.map(Some).or_else(Error::not_found_as_none)?;
        let user = user
            .filter(|user| user.active)
            .ok_or_else(|| Error::invalid("owner_id", format!("there is no active user {owner}")))?;
        group = group_edits::describe(session, actor, id, None, Some(user.as_owner("owner_id")?)).await?;
    }
    let role = role(session, actor, &group).await?;
    Ok((group, role))
}

async fn role(session: &mut Session, actor: &Actor, group: &RepoGroup) -> Result<Role> {
    let owned_above = "rg.owner_id = $1 AND substr($4, 1, length(rg.name) + 1) = rg.name || '/'";
    let innermost = groups::select(session, actor, owned_above, params![format!("{}/", group.name)]).await?.pop();
    Ok(Role { is_owner: innermost.is_some(), level: group.level, source: innermost.unwrap_or_else(|| group.clone()) })
}
