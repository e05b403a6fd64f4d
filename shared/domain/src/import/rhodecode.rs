//! RhodeCode 1.4 combines grants in ways that no dialect does. Where that matters, a grant of their own keeps a user's level.

use repoyard_base::Result;
use repoyard_base::ids::UserId;

use super::Import;
use crate::access::{Grantee, Level, Scope, grants};

record! {
    /// What a user's groups give them on one object.
    struct Through {
        user_id: UserId = "u.id",
        user: String = "u.name",
        object_id: i64 = "o.id",
        object: String = "o.name",
        highest: Level = "MAX(g.level)",
        lowest: Level = "MIN(g.level)",
        of_active_groups: Option<Level> = "MAX(CASE WHEN t.active = 1 THEN g.level END)",
        own: Option<Level> = "MAX(own.level)",
        default: Level = "COALESCE(MAX(d.level), 0)",
    }
}

impl Import {
    pub(super) async fn keep_rhodecode_levels(&mut self) -> Result<()> {
        for (scope, objects, default_applies) in
            [(Scope::Repo, "repos", "o.private = 0"), (Scope::RepoGroup, "repo_groups", "1 = 1")]
        {
            let grants = scope.table();
            let sql = format!(
                "SELECT {} FROM {grants} g JOIN user_groups t ON t.id = g.user_group_id \
                 JOIN memberships m ON m.user_group_id = t.id JOIN users u ON u.id = m.user_id JOIN {objects} o ON o.id = g.object_id \
                 LEFT JOIN {grants} own ON own.object_id = o.id AND own.user_id = u.id \
                 LEFT JOIN {grants} d ON d.object_id = o.id AND d.user_id = 1 AND {default_applies} \
                 WHERE u.admin = 0 AND o.owner_id <> u.id GROUP BY u.id, u.name, o.id, o.name ORDER BY u.name, o.name",
                Through::COLUMNS
            );
            for through in self.target.all::<Through>(&sql, vec![]).await? {
                // Only on a repository did the user's own grant beat their groups'.
                if scope == Scope::RepoGroup || through.own.is_none() {
                    self.keep_level(scope, through).await?;
                }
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

    async fn keep_level(&mut self, scope: Scope, through: Through) -> Result<()> {
        let Through { user, object, highest, lowest, .. } = &through;
        let here = through.own.or(through.of_active_groups).unwrap_or(through.default);
        let is_unsure = highest != lowest;
        if is_unsure && through.own.is_none() && through.of_active_groups.is_some() {
            let [lowest, highest, here] = [*lowest, *highest, here].map(Level::word);
            self.report.notes.push(format!(
                "the groups of `{user}` give from {lowest} to {highest} on `{object}`; RhodeCode took any one, and now it is {here}"
            ));
        } else if here != *lowest {
            let grantee = Grantee::User(through.user_id);
            grants::set(&mut self.target, scope, &[through.object_id], grantee, Some(*lowest)).await?;
            let level = lowest.word();
            self.report.notes.push(format!(
                "`{user}` gets a grant of their own for the {level} on `{object}` that RhodeCode gave them through a group"
            ));
        }
        Ok(())
    }
}
