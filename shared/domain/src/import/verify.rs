//! Compares what the old server's API says with this installation. It only reads.

use std::collections::{BTreeMap, BTreeSet};

use repoyard_base::names::Ref;
use repoyard_base::{Result, Vcs};
use repoyard_store::db::Listing;
use repoyard_vcs::{Backend, Changeset, Lookup};
use serde_json::{Value, json};

use crate::access::globals::{Globals, Right};
use crate::access::{Scope, grants};
use crate::accounts::{User, user_groups, users};
use crate::repos::{self, Repo};
use crate::{Actor, Session, Yard};

/// Objects by name, each with the fields to compare.
type Census = BTreeMap<String, Value>;

pub struct Comparison {
    session: Session,
    /// A line for each.
    pub differences: Vec<String>,
}

fn listed(reply: &Value) -> impl Iterator<Item = &Value> {
    reply.as_array().into_iter().flatten()
}

fn by_name(reply: &Value, name: &str) -> Census {
    listed(reply).filter_map(|one| Some((one[name].as_str()?.to_owned(), one.clone()))).collect()
}

/// The old servers differ among themselves in how they say "nothing".
fn is_alike(one: &Value, other: &Value) -> bool {
    let is_nothing = |value: &Value| value.is_null() || value == "" || value == false;
    one == other || (is_nothing(one) && is_nothing(other))
}

impl Comparison {
    pub fn new(yard: &Yard) -> Self {
        Self { session: yard.session(), differences: Vec::new() }
    }

    fn differ(&mut self, subject: String, theirs: impl std::fmt::Display, ours: impl std::fmt::Display) {
        self.differences.push(format!("{subject}: {theirs} there, {ours} here"));
    }

    /// A field that the old server does not have is passed over.
    fn compare(&mut self, kind: &str, theirs: &Census, ours: &Census) {
        for name in theirs.keys().chain(ours.keys()).collect::<BTreeSet<_>>() {
            match (theirs.get(name), ours.get(name).and_then(Value::as_object)) {
                (Some(theirs), Some(ours)) => {
                    for (field, ours) in ours {
                        if let Some(theirs) = theirs.get(field).filter(|theirs| !is_alike(theirs, ours)) {
                            self.differ(format!("{kind} `{name}`, {field}"), theirs, ours);
                        }
                    }
                }
                (Some(_), None) => self.differences.push(format!("{kind} `{name}` is missing here")),
                (None, _) => self.differences.push(format!("{kind} `{name}` is only here")),
            }
        }
    }

    /// Takes the result of `get_users`. Returns the names of those whose permissions are worth comparing.
    pub async fn users(&mut self, reply: &Value) -> Result<Vec<String>> {
        let mut theirs = by_name(reply, "username");
        theirs.remove("default");
        let ours = users::list(&mut self.session, &Listing::default(), false).await?;
        // An admin has everything, and the old servers answer for an inactive user as for `default`.
        let is_ordinary = |user: &&User| user.active && !user.admin && theirs.contains_key(&user.name);
        let ordinary = ours.iter().filter(is_ordinary).map(|user| user.name.clone()).collect();
        let fields = |User { name, email, firstname, lastname, active, admin, .. }| {
            (
                name,
                json!({"email": email, "firstname": firstname, "lastname": lastname, "active": active, "admin": admin}),
            )
        };
        self.compare("user", &theirs, &ours.into_iter().map(fields).collect());
        Ok(ordinary)
    }

    /// Takes the result of `get_user_groups`, with `members`.
    pub async fn user_groups(&mut self, reply: &Value) -> Result<()> {
        let mut theirs = by_name(reply, "group_name");
        for members in theirs.values_mut().filter_map(|group| group.get_mut("members")) {
            *members = by_name(members, "username").into_keys().filter(|name| name != "default").collect();
        }
        let groups = user_groups::list(&mut self.session, &Actor::system()).await?;
        let members = user_groups::members(&mut self.session, &groups).await?;
        let fields = |group: user_groups::UserGroup| {
            let names: BTreeSet<_> = members.get(&group.id).into_iter().flatten().map(|user| &user.name).collect();
            (group.name, json!({"active": group.active, "members": names}))
        };
        self.compare("user group", &theirs, &groups.into_iter().map(fields).collect());
        Ok(())
    }

    /// Takes the result of `get_repo_groups`.
    pub async fn repo_groups(&mut self, reply: &Value) -> Result<()> {
        let sql = "SELECT g.name, g.description, u.name FROM repo_groups g JOIN users u ON u.id = g.owner_id";
        let ours = self.session.all::<(String, String, String)>(sql, vec![]).await?.into_iter();
        let ours =
            ours.map(|(name, description, owner)| (name, json!({"group_description": description, "owner": owner})));
        self.compare("repository group", &by_name(reply, "group_name"), &ours.collect());
        Ok(())
    }

    /// Takes the result of `get_repos`. Returns the repositories that both have, each with the old server's record.
    pub async fn repos(&mut self, reply: &Value) -> Result<Vec<(Repo, Value)>> {
        let mut theirs = by_name(reply, "repo_name");
        for holder in theirs.values_mut().filter_map(|repo| repo.get_mut("locked_by")) {
            *holder = holder.get("username").cloned().unwrap_or_else(|| holder.take());
        }
        let ours = repos::list(&mut self.session, &Actor::system(), &Listing::default()).await?;
        let fields = |repo: &Repo| {
            let fields = json!({
                "repo_id": repo.id, "repo_type": repo.vcs.as_str(), "owner": repo.owner, "private": repo.private,
                "description": repo.description, "fork_of": repo.fork_of, "locked_by": repo.lock_holder,
            });
            (repo.name.clone(), fields)
        };
        self.compare("repository", &theirs, &ours.iter().map(fields).collect());
        Ok(ours.into_iter().filter_map(|repo| theirs.remove(&repo.name).map(|record| (repo, record))).collect())
    }

    /// Takes the `permissions` of `get_user`. Objects that only one side has are left to the other steps.
    pub async fn permissions(&mut self, name: &str, theirs: &Value) -> Result<()> {
        let user = users::get(&mut self.session, &Ref::from(name)).await?;
        let actor = user.actor(self.session.yard.precedence);
        for (scope, key) in [
            (Scope::Repo, "repositories"),
            (Scope::RepoGroup, "repositories_groups"),
            (Scope::UserGroup, "user_groups"),
        ] {
            for (object, level) in grants::levels(&mut self.session, &actor, scope).await? {
                let ours = scope.permission(level);
                if let Some(theirs) = theirs[key][&object].as_str().filter(|theirs| *theirs != ours) {
                    self.differ(format!("`{name}` on `{object}`"), theirs, ours);
                }
            }
        }
        let ours = Globals::of(&mut self.session, &actor).await?;
        for right in [Right::CreateRepo, Right::Fork, Right::CreateUserGroup] {
            let flag = right.flags().0;
            let had = listed(&theirs["global"]).any(|held| held == flag);
            if had != ours.allow(right) {
                self.differ(format!("`{name}` has {flag}"), had, !had);
            }
        }
        Ok(())
    }

    /// `theirs` is the hash of the old server's newest changeset, if it has any. Ours is read from the disk.
    pub async fn newest_changeset(&mut self, repo: &Repo, theirs: Option<&str>) {
        let subject = format!("repository `{}`, newest changeset", repo.name);
        let compare = async {
            let backend = repo.open(&self.session.yard)?;
            let ours = backend.tip().await?;
            let is_same = match (&ours, theirs) {
                (Some(ours), Some(theirs)) => {
                    ours.id.as_str() == theirs || (repo.vcs == Vcs::Git && is_as_new(&*backend, ours, theirs).await?)
                }
                (ours, theirs) => ours.is_none() && theirs.is_none(),
            };
            Ok::<_, repoyard_base::Error>(
                (!is_same).then(|| ours.map_or("none".to_owned(), |ours| ours.id.to_string())),
            )
        };
        if let Some(ours) = compare.await.unwrap_or_else(|error| Some(format!("unreadable ({error})"))) {
            self.differ(subject, theirs.unwrap_or("none"), ours);
        }
    }
}

/// Of Git commits on different branches that were made in the same second, either may count as the newest.
async fn is_as_new(backend: &dyn Backend, ours: &Changeset, theirs: &str) -> Result<bool> {
    let Some(id) = backend.lookup(&Lookup::Hash(theirs.to_owned())).await? else { return Ok(false) };
    let is_as_recent = backend.describe(std::slice::from_ref(&id)).await?.iter().any(|theirs| theirs.date >= ours.date);
    Ok(is_as_recent && !backend.lineage(&ours.id).await?.contains(&id))
}
