//! Every grant on a repository or a group.

use std::collections::{BTreeMap, BTreeSet};

use repoyard_base::Result;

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
        self.bring_global_permissions().await?;
        if self.source.version.has_rhodecode_grants {
            self.keep_rhodecode_levels().await?;
        }
        self.note_new_admins().await?;
        defaults::set_private(&mut self.target, self.source.is_on("default_repo_private")).await
    }

    /// Here, owning a group is enough to be its admin.
    async fn note_new_admins(&mut self) -> Result<()> {
        for (scope, objects) in [(Scope::RepoGroup, "repo_groups"), (Scope::UserGroup, "user_groups")] {
            let sql = format!(
                "SELECT u.name, o.name FROM {objects} o JOIN users u ON u.id = o.owner_id WHERE u.admin = 0 AND NOT EXISTS \
                 (SELECT 1 FROM {} g WHERE g.object_id = o.id AND g.user_id = u.id AND g.level = 3) ORDER BY o.id",
                scope.table()
            );
            for (user, group) in self.target.all::<(String, String)>(&sql, vec![]).await? {
                self.report.notes.push(format!("`{user}` owns the group `{group}`, and so is its admin from now on"));
            }
        }
        Ok(())
    }

    pub(super) async fn permissions(
        &mut self,
        table: &str,
        object: &str,
        grantee: &str,
    ) -> Result<Vec<(i64, i64, String)>> {
        let columns = format!("g.{object}, g.{grantee}, p.permission_name");
        let rest = format!(
            "g JOIN permissions p ON p.permission_id = g.permission_id WHERE g.{object} + g.{grantee} IS NOT NULL"
        );
        self.source.all_of(&columns, table, &rest).await
    }
}
