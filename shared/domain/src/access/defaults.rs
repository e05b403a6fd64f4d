//! How open a new repository, repository group or user group starts.

use repoyard_base::Result;
use repoyard_base::ids::UserId;

use super::{Grantee, Level, Scope, globals};
use crate::Session;

/// What the user `default`, and so everyone, gets on a new object.
pub async fn level(session: &mut Session, scope: Scope) -> Result<Level> {
    let flags = globals::own(session, Grantee::User(UserId::DEFAULT)).await?;
    Ok(flags.iter().find_map(|flag| scope.level_named(flag)).unwrap_or(Level::None))
}

pub async fn set_level(session: &mut Session, scope: Scope, level: Level) -> Result<()> {
    let [none, read, write, admin] = Level::ALL.map(|level| scope.permission(level));
    let clear = "DELETE FROM global_permissions WHERE user_id = $1 AND flag IN ($2, $3, $4, $5)";
    session.change(clear, params![UserId::DEFAULT, none, read, write, admin]).await?;
    let flag = params![UserId::DEFAULT, scope.permission(level)];
    session.insert_many("global_permissions (user_id, flag)", vec![flag]).await
}

/// Whether a new repository is private unless its creator says otherwise.
pub async fn is_private(session: &mut Session) -> Result<bool> {
    session.one("SELECT private_by_default FROM installation", vec![]).await
}

pub async fn set_private(session: &mut Session, private: bool) -> Result<()> {
    session.change("UPDATE installation SET private_by_default = $1", params![private]).await.map(drop)
}
