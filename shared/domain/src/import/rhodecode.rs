//! RhodeCode 1.4 combines grants in ways that no dialect does. Where that matters, a grant of their own keeps a user's level.
//!
//! Of a user's groups, active or not, the one with the latest grant counts. On a repository group it even beats the user's own.

use std::collections::HashMap;

use repoyard_base::Result;
use repoyard_base::ids::UserId;

use super::Import;
use crate::access::{Grantee, Level, Scope, grants};

record! {
    /// A user whose groups have grants on an object.
    struct Member {
        user_id: UserId = "u.id",
        user: String = "u.name",
        object_id: i64 = "o.id",
        object: String = "o.name",
        has_own_grant: bool = "COUNT(own.level)",
        level_here: Level = "COALESCE(MAX(own.level), MAX(CASE WHEN t.active = 1 THEN g.level END), MAX(d.level), 0)",
    }
}

impl Import {
    pub(super) async fn keep_rhodecode_levels(&mut self) -> Result<()> {
        for scope in [Scope::Repo, Scope::RepoGroup] {
            let old_levels = self.levels_through_groups(scope).await?;
            for member in self.members_with_grants(scope).await? {
                let Member { user_id, user, object_id, object, has_own_grant, level_here } = member;
                let old = old_levels.get(&(user_id, object_id)).filter(|_| scope == Scope::RepoGroup || !has_own_grant);
                let Some(&level) = old.filter(|old| **old != level_here) else { continue };
                grants::set(&mut self.target, scope, &[object_id], Grantee::User(user_id), Some(level)).await?;
                self.report.notes.push(format!(
                    "`{user}` gets a grant of their own for the {} on `{object}` that RhodeCode gave them through a group",
                    level.word()
                ));
            }
        }
        let with_rights = "SELECT DISTINCT t.name FROM user_groups t JOIN global_permissions g ON g.user_group_id = t.id WHERE t.active = 0";
        for group in self.target.all::<String>(with_rights, vec![]).await? {
            self.report
                .notes
                .push(format!("the inactive user group `{group}` no longer decides who may create or fork"));
        }
        Ok(())
    }

    async fn levels_through_groups(&mut self, scope: Scope) -> Result<HashMap<(UserId, i64), Level>> {
        let (table, object, id) = match scope {
            Scope::Repo => ("users_group_repo_to_perm", "repository_id", "users_group_to_perm_id"),
            _ => ("users_group_repo_group_to_perm", "group_id", "users_group_repo_group_to_perm_id"),
        };
        let sql = format!(
            "SELECT m.user_id, g.{object}, p.permission_name FROM {table} g \
             JOIN permissions p ON p.permission_id = g.permission_id \
             JOIN users_groups_members m ON m.users_group_id = g.users_group_id ORDER BY g.{id}"
        );
        let rows = self.source.all::<(i64, i64, String)>(&sql).await?.into_iter();
        let entry =
            |(user, object, name): (_, _, String)| Some(((self.source.user(user)?, object), scope.level_named(&name)?));
        Ok(rows.filter_map(entry).collect())
    }

    async fn members_with_grants(&mut self, scope: Scope) -> Result<Vec<Member>> {
        let (objects, default_applies) =
            if scope == Scope::Repo { ("repos", "o.private = 0") } else { ("repo_groups", "1 = 1") };
        let grants = scope.table();
        let sql = format!(
            "SELECT {} FROM {grants} g JOIN user_groups t ON t.id = g.user_group_id \
             JOIN memberships m ON m.user_group_id = t.id JOIN users u ON u.id = m.user_id \
             JOIN {objects} o ON o.id = g.object_id \
             LEFT JOIN {grants} own ON own.object_id = o.id AND own.user_id = u.id \
             LEFT JOIN {grants} d ON d.object_id = o.id AND d.user_id = 1 AND {default_applies} \
             WHERE u.admin = 0 AND o.owner_id <> u.id GROUP BY u.id, u.name, o.id, o.name ORDER BY u.name, o.name",
            Member::COLUMNS
        );
        self.target.all(&sql, vec![]).await
    }
}
