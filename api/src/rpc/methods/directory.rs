//! The LDAP directory.

use repoyard_domain::directory_sync::{self, SyncLdap};
use repoyard_domain::jobs;

use super::prelude::*;
use crate::rpc::replies::job::{DirectorySync, Queued};

pub fn methods() -> Vec<Method> {
    vec![Method::change("sync_ldap", sync_ldap).queues::<DirectorySync>()]
}

/// Queues a job that deactivates users who left the directory, and with `ldap_group_base_dn` keeps user groups in step with its groups.
#[derive(Deserialize, JsonSchema)]
struct SyncArguments {
    /// Only report what would change.
    #[serde(default)]
    dry_run: bool,
    /// Let local user groups follow the directory's groups of the same names from now on.
    #[serde(default)]
    adopt_groups: bool,
    /// Go on even if the directory lists nobody, no group with members, or fewer than half of its users here.
    #[serde(default)]
    force: bool,
}

async fn sync_ldap(call: &mut Call, args: SyncArguments) -> Outcome<Change<Queued>> {
    directory_sync::directory(&call.app.yard.settings)?;
    let SyncArguments { dry_run, adopt_groups, force } = args;
    let job = jobs::submit(&mut call.session, &call.actor, SyncLdap { dry_run, adopt_groups, force }, None).await?;
    Ok(Change::to_site(Queued::new("Queued sync with the directory".to_owned(), job)).with_job(job))
}
