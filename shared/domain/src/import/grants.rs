//! Every grant, and the global permissions.

use std::collections::{BTreeMap, BTreeSet};

use repoyard_base::Result;
use repoyard_base::text::parse_flag;

use super::Import;
use crate::access::{Scope, defaults};

/// Kallithea's table of grants to users, and its column for the object.
const USER_GRANTS: [(Scope, &str, &str); 3] = [
    (Scope::Repo, "repo_to_perm", "repository_id"),
    (Scope::RepoGroup, "user_repo_group_to_perm", "group_id"),
    (Scope::UserGroup, "user_user_group_to_perm", "user_group_id"),
];
/// The same for grants to user groups, with the column that names the group.
const GROUP_GRANTS: [(&str, &str, &str); 3] = [
    ("users_group_repo_to_perm", "repository_id", "users_group_id"),
    ("users_group_repo_group_to_perm", "group_id", "users_group_id"),
    ("user_group_user_group_to_perm", "target_user_group_id", "user_group_id"),
];

impl Import {
    pub(super) async fn bring_grants(&mut self) -> Result<()> {
        let groups: BTreeSet<i64> = self.target.all("SELECT id FROM user_groups", vec![]).await?.into_iter().collect();
        for (((scope, table, object), for_groups), objects) in
            USER_GRANTS.into_iter().zip(GROUP_GRANTS).zip(["repos", "repo_groups", "user_groups"])
        {
            let owners: BTreeMap<i64, i64> =
                self.target.all(&format!("SELECT id, owner_id FROM {objects}"), vec![]).await?.into_iter().collect();
            for ((table, object, grantee), column) in
                [((table, object, "user_id"), "user_id"), (for_groups, "user_group_id")]
            {
                // Kallithea's keys allow several levels for one pair, of which the highest counts.
                let mut levels = BTreeMap::new();
                for (object, grantee, permission) in self.permissions(table, object, grantee).await? {
                    let grantee = if column == "user_id" {
                        self.source.user(grantee).map(|user| user.0)
                    } else {
                        groups.get(&grantee).copied()
                    };
                    if let Some((grantee, level)) =
                        grantee.zip(scope.level_named(&permission)).filter(|_| owners.contains_key(&object))
                    {
                        let best = levels.entry((object, grantee)).or_insert(level);
                        *best = level.max(*best);
                    }
                }
                let row = |((object, grantee), level)| {
                    let with_ownership = scope != Scope::Repo
                        && column == "user_id"
                        && owners.get(&object) == Some(&grantee)
                        && level == crate::access::Level::Admin;
                    params![object, grantee, level, with_ownership]
                };
                let target = format!("{} (object_id, {column}, level, with_ownership)", scope.table());
                self.bring("grants", &target, levels.into_iter().map(row).collect()).await?;
            }
        }

        for (table, grantee, column) in
            [("user_to_perm", "user_id", "user_id"), ("users_group_to_perm", "users_group_id", "user_group_id")]
        {
            let flags =
                self.permissions(table, grantee, grantee).await?.into_iter().filter(|(.., flag)| flag != "hg.admin");
            let here = |id| {
                if column == "user_id" { self.source.user(id).map(|user| user.0) } else { groups.get(&id).copied() }
            };
            let flags: BTreeSet<_> = flags.filter_map(|(_, id, flag)| Some((here(id)?, flag))).collect();
            let rows = flags.into_iter().map(|(id, flag)| params![id, flag]).collect();
            self.bring("default and global permissions", &format!("global_permissions ({column}, flag)"), rows).await?;
        }
        let private = "SELECT app_settings_value FROM settings WHERE app_settings_name = 'default_repo_private'";
        let private = self.source.all::<String>(private).await?.pop();
        defaults::set_private(&mut self.target, private.is_some_and(|text| parse_flag(&text) == Ok(true))).await
    }

    async fn permissions(&mut self, table: &str, object: &str, grantee: &str) -> Result<Vec<(i64, i64, String)>> {
        self.source.all(&format!("SELECT g.{object}, g.{grantee}, p.permission_name FROM {table} g JOIN permissions p ON p.permission_id = g.permission_id")).await
    }
}
