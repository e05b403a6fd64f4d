//! What forms suggest for a name. Any other can still be typed.

use repoyard_domain::access::Level;
use repoyard_domain::accounts::user_groups;
use repoyard_domain::repos::groups;

use super::page::Viewer;
use crate::http::Problem;

pub const MOST: usize = 500;

pub async fn repo_groups(viewer: &Viewer, least: Level) -> Result<Vec<String>, Problem> {
    let groups = groups::list(&mut viewer.session(), viewer.user()?).await?;
    Ok(groups.into_iter().filter(|group| group.level >= least).map(|group| group.name).take(MOST).collect())
}

pub async fn user_groups(viewer: &Viewer) -> Result<Vec<String>, Problem> {
    let groups = user_groups::list(&mut viewer.session(), viewer.user()?).await?;
    Ok(groups.into_iter().map(|group| group.name).take(MOST).collect())
}
