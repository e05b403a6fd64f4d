//! Finds the access that depends on the dialect: Kallithea 0.7 takes the highest grant, the others the most specific.

use repoyard_base::Result;

use crate::access::globals::Globals;
use crate::access::{Level, Scope};
use crate::accounts::users;
use crate::{Precedence, Session};

pub struct Difference {
    pub user: String,
    pub object: String,
    pub in_kallithea: String,
    pub elsewhere: String,
}

record! {
    struct Held {
        user: String = "u.name",
        object: String = "o.name",
        highest: Level = "MAX(h.level)",
        most_specific: Level = "MAX(h.level + 4 * h.closeness) % 4",
    }
}

pub(super) async fn find(session: &mut Session) -> Result<Vec<Difference>> {
    let mut differences = Vec::new();
    for (scope, objects, default_applies) in [
        (Scope::Repo, "repos", "o.private = 0"),
        (Scope::RepoGroup, "repo_groups", "1 = 1"),
        (Scope::UserGroup, "user_groups", "1 = 1"),
    ] {
        let grants = scope.table();
        let sql = format!(
            "WITH h AS (SELECT object_id, user_id, level, 2 AS closeness FROM {grants} WHERE user_id > 1 \
             UNION ALL SELECT g.object_id, m.user_id, g.level, 1 FROM {grants} g JOIN memberships m ON m.user_group_id = g.user_group_id \
             JOIN user_groups t ON t.id = g.user_group_id AND t.active = 1) \
             SELECT {}, COALESCE(MAX(d.level), 0) FROM h JOIN users u ON u.id = h.user_id JOIN {objects} o ON o.id = h.object_id \
             LEFT JOIN {grants} d ON d.object_id = o.id AND d.user_id = 1 AND {default_applies} \
             WHERE u.admin = 0 AND u.active = 1 AND o.owner_id <> u.id GROUP BY u.name, o.name ORDER BY u.name, o.name",
            Held::COLUMNS
        );
        for (Held { user, object, highest, most_specific }, default) in
            session.all::<(Held, Level)>(&sql, vec![]).await?
        {
            if highest.max(default) != most_specific {
                let [in_kallithea, elsewhere] =
                    [highest.max(default), most_specific].map(|level| scope.permission(level).to_owned());
                differences.push(Difference { user, object, in_kallithea, elsewhere });
            }
        }
    }

    let with_own_flags = "SELECT user_id FROM global_permissions WHERE user_id > 1 \
        UNION SELECT m.user_id FROM global_permissions g JOIN memberships m ON m.user_group_id = g.user_group_id";
    let ids = session.all(with_own_flags, vec![]).await?;
    for user in users::by_ids(session, ids).await?.into_iter().filter(|user| user.active) {
        let highest = Globals::of(session, &user.actor(Precedence::Highest)).await?.flags;
        let most_specific = Globals::of(session, &user.actor(Precedence::MostSpecific)).await?.flags;
        for (in_kallithea, elsewhere) in highest.into_iter().zip(most_specific).filter(|(a, b)| a != b) {
            differences.push(Difference {
                user: user.name.clone(),
                object: "the whole server".to_owned(),
                in_kallithea,
                elsewhere,
            });
        }
    }
    Ok(differences)
}
