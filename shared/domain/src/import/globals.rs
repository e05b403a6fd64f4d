//! The permissions that belong to no object.

use std::collections::{BTreeMap, BTreeSet};

use repoyard_base::Result;
use repoyard_base::ids::UserId;

use super::Import;
use crate::access::globals::Right;

/// What a user or a user group could have of its own.
const OWN_RIGHTS: [Right; 3] = [Right::CreateRepo, Right::Fork, Right::CreateUserGroup];

type Flags = BTreeSet<String>;

impl Import {
    pub(super) async fn bring_global_permissions(&mut self) -> Result<()> {
        let mut rows = Vec::new();
        let mut stored = self.flags_in("user_to_perm", "user_id").await?;
        for (id, inherits) in
            self.source.all::<(i64, Option<bool>)>("SELECT user_id, {user_inherits} FROM users").await?
        {
            let user = self.source.user(id);
            let mut flags = stored.remove(&id).unwrap_or_default();
            match inherits {
                _ if user == Some(UserId::DEFAULT) => self.add_implied(&mut flags),
                // Their own were kept, but not looked at.
                Some(true) => flags.clear(),
                Some(false) => withhold_the_rest(&mut flags),
                None => {}
            }
            rows.extend(flags.into_iter().map(|flag| params![user, flag]));
        }
        self.bring("default and global permissions", "global_permissions (user_id, flag)", rows).await?;

        let mut rows = Vec::new();
        let mut stored = self.flags_in("users_group_to_perm", "users_group_id").await?;
        let groups = "SELECT users_group_id, {group_inherits} FROM users_groups";
        for (id, inherits) in self.source.all::<(i64, Option<bool>)>(groups).await? {
            // Without any flag, it changed nothing for its members.
            let Some(mut flags) = stored.remove(&id) else { continue };
            match inherits {
                // It could add to the default rights, but take none away.
                Some(true) => flags.retain(|flag| OWN_RIGHTS.iter().all(|right| right.flags().1 != flag)),
                Some(false) => withhold_the_rest(&mut flags),
                None => {}
            }
            rows.extend(flags.into_iter().map(|flag| params![id, flag]));
        }
        self.bring("default and global permissions", "global_permissions (user_group_id, flag)", rows).await
    }

    async fn flags_in(&mut self, table: &str, holder: &str) -> Result<BTreeMap<i64, Flags>> {
        let mut flags = BTreeMap::<_, Flags>::new();
        for (id, _, flag) in self.permissions(table, holder, holder).await? {
            flags.entry(id).or_default().extend(Some(flag).filter(|flag| flag != "hg.admin"));
        }
        Ok(flags)
    }

    fn add_implied(&self, flags: &mut Flags) {
        let family = |flag: &str| flag.rsplit_once('.').map(|(family, _)| family.to_owned());
        for implied in self.source.version.implied_flags {
            if flags.iter().all(|flag| family(flag) != family(implied)) {
                flags.insert((*implied).to_owned());
            }
        }
    }
}

/// For a holder that inherited nothing from `default`.
fn withhold_the_rest(flags: &mut Flags) {
    for (gives, withholds) in OWN_RIGHTS.map(Right::flags) {
        if !flags.contains(gives) {
            flags.insert(withholds.to_owned());
        }
    }
}
