//! The job that brings accounts and user groups in line with the directory.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use repoyard_base::clock::Time;
use repoyard_base::ids::{UserGroupId, UserId};
use repoyard_base::names::{self, fold};
use repoyard_base::settings::Settings;
use repoyard_base::{Error, Result};
use repoyard_store::db::id_list;
use serde::{Deserialize, Serialize};

use crate::accounts::user_groups::{self, Changes};
use crate::accounts::users::{self, Profile};
use crate::accounts::{User, external};
use crate::directory::{Directory, Group, Listing, Person};
use crate::jobs::{self, Job, Work};
use crate::{Actor, Session, Yard};

/// Fewer leavers than this are never suspicious, however small the site.
const FEW: usize = 3;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "sync_ldap")]
pub struct SyncLdap {
    pub dry_run: bool,
    /// Local groups with the name of one in the directory follow it from now on.
    pub adopt_groups: bool,
    /// Believe an answer that looks too empty.
    pub force: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Synced {
    pub created_users: Vec<String>,
    pub deactivated_users: Vec<String>,
    pub created_groups: Vec<String>,
    pub adopted_groups: Vec<String>,
    /// User names by group.
    pub joined: BTreeMap<String, Vec<String>>,
    pub left: BTreeMap<String, Vec<String>>,
    /// Reasons by name.
    pub skipped: BTreeMap<String, String>,
}

impl Work for SyncLdap {
    const METHOD: &str = "sync_ldap";
    const RUNS_A_PROGRAM: bool = false;
    type Outcome = Synced;

    fn is_audited(&self, synced: &Synced) -> bool {
        !self.dry_run && *synced != Synced { skipped: synced.skipped.clone(), ..Synced::default() }
    }

    async fn prepare_retry(&mut self, _: &mut Session, actor: &Actor, _: &Job) -> Result<()> {
        actor.require_admin()
    }
}

/// The directory, if it is set up for being listed.
pub fn directory(settings: &Settings) -> Result<Directory<'_>> {
    let directory = settings.ldap.as_ref().map(Directory);
    let directory = directory.ok_or_else(|| Error::Conflict("the setting `ldap_url` is not set".to_owned()))?;
    directory.require_searcher().map(|()| directory)
}

pub(crate) async fn submit_due(yard: &Yard) -> Result<()> {
    let Some(interval) = yard.settings.ldap.as_ref().and_then(|ldap| ldap.sync_interval) else { return Ok(()) };
    let mut session = yard.session();
    let is_due = "SELECT 1 FROM installation WHERE sync_queued_at <= $1 \
        AND NOT EXISTS (SELECT 1 FROM jobs WHERE repo_id = 0 AND finished_at IS NULL AND method = $2)";
    let values = || params![Time::now() - interval, SyncLdap::METHOD];
    if !session.exists(is_due, values()).await? {
        return Ok(());
    }
    session.begin().await?;
    if session.exists(is_due, values()).await? {
        session.record("UPDATE installation SET sync_queued_at = $1", params![Time::now()]).await?;
        jobs::submit(&mut session, &Actor::system(), SyncLdap::default(), None).await?;
    }
    session.commit().await
}

impl SyncLdap {
    /// Makes the changes in the session's transaction. `listed_at` is when the directory was asked.
    pub async fn apply(self, session: &mut Session, listing: &Listing, listed_at: Time) -> Result<Synced> {
        session.begin().await?;
        let mut run = Run { work: self, session, synced: Synced::default(), accounts: HashMap::new() };
        let known = run.match_people(&listing.people, listed_at).await?;
        if directory(&run.session.yard.settings)?.0.group_base_dn.is_some() {
            run.follow_groups(listing, known).await?;
        }
        Ok(run.synced)
    }

    fn doubt(self, is_suspicious: bool, what: &str) -> Result<()> {
        if is_suspicious && !self.force {
            return Err(Error::Conflict(format!(
                "{what}, so nothing was changed; if that is right, call sync_ldap with `force`"
            )));
        }
        Ok(())
    }
}

struct Run<'a> {
    work: SyncLdap,
    session: &'a mut Session,
    synced: Synced,
    /// The names of the directory's users. Nobody else's memberships are touched.
    accounts: HashMap<UserId, String>,
}

/// The accounts of the listed people, by their place in the list. One whose name is ambiguous has none.
type Known = HashMap<usize, Vec<UserId>>;

impl Run<'_> {
    async fn match_people(&mut self, people: &[Person], listed_at: Time) -> Result<Known> {
        self.work.doubt(people.is_empty(), "the directory lists nobody")?;
        let mut places: HashMap<String, BTreeSet<usize>> = HashMap::new();
        for (place, person) in people.iter().enumerate() {
            person.logins.iter().for_each(|login| _ = places.entry(fold(login.trim())).or_default().insert(place));
        }
        let mut known = Known::new();
        for (login, namesakes) in places.iter().filter(|(_, places)| places.len() > 1) {
            self.synced.skipped.insert(login.clone(), "several entries have this name".to_owned());
            known.extend(namesakes.iter().map(|place| (*place, Vec::new())));
        }

        // Someone who first signed in during the listing may be missing from it.
        let sql =
            format!("SELECT {} FROM users u WHERE u.id <> 1 AND u.created_at <= $1 ORDER BY u.name_key", User::COLUMNS);
        let mut ours: Vec<User> = self.session.all(&sql, params![listed_at]).await?;
        ours.retain(User::is_from_directory);
        let active = ours.iter().filter(|user| user.active).count();
        let mut leavers = Vec::new();
        for user in ours {
            self.accounts.insert(user.id, user.name.clone());
            match places.get(&fold(&user.name)).map(Vec::from_iter).as_deref() {
                Some(&[&place]) => {
                    known.entry(place).or_default().push(user.id);
                    external::refresh(self.session, user, &people[place]).await?;
                }
                None if user.active => leavers.push(user),
                _ => {}
            }
        }
        let most_left = leavers.len() >= FEW && leavers.len() * 2 > active;
        self.work.doubt(most_left, &format!("{} of {active} users are missing from the directory", leavers.len()))?;
        for user in leavers {
            let result =
                users::update(self.session, &user, Profile { active: Some(false), ..Profile::default() }).await;
            if self.or_skip(&user.name, result)?.is_some() {
                self.synced.deactivated_users.push(user.name);
            }
        }
        Ok(known)
    }

    /// A refusal concerns one name, and does not stop the others.
    fn or_skip<T>(&mut self, name: &str, result: Result<T>) -> Result<Option<T>> {
        let reason = match result {
            Err(Error::Exists { what, .. }) => format!("a local {what} has this name"),
            Err(error @ (Error::Invalid { .. } | Error::Forbidden(_) | Error::Conflict(_))) => error.to_string(),
            other => return other.map(Some),
        };
        self.synced.skipped.insert(name.to_owned(), reason);
        Ok(None)
    }

    async fn follow_groups(&mut self, listing: &Listing, mut known: Known) -> Result<()> {
        let sql = "SELECT directory_key, id FROM user_groups WHERE directory_key IS NOT NULL";
        let mut followers: HashMap<String, UserGroupId> = self.session.all(sql, vec![]).await?.into_iter().collect();
        let has_members = "SELECT 1 FROM memberships m JOIN user_groups g ON g.id = m.user_group_id WHERE g.directory_key IS NOT NULL";
        let looks_empty = !listing.groups.iter().any(|group| group.lists_members);
        let would_empty = looks_empty && self.session.exists(has_members, vec![]).await?;
        self.work.doubt(would_empty, "the directory lists no group with members")?;

        let mut by_name: BTreeMap<String, Vec<&Group>> = BTreeMap::new();
        listing.groups.iter().for_each(|group| by_name.entry(fold(&group.name)).or_default().push(group));
        for (key, namesakes) in by_name {
            let follower = followers.remove(&key);
            let [group] = namesakes[..] else {
                self.synced.skipped.insert(key, "several groups have this name".to_owned());
                continue;
            };
            let id = match follower {
                Some(id) => Ok(id),
                None => self.begin_following(&group.name).await,
            };
            let Some(id) = self.or_skip(&group.name, id)? else { continue };
            let mut members = HashSet::new();
            for &place in &group.members {
                if let Entry::Vacant(unknown) = known.entry(place) {
                    unknown.insert(Vec::from_iter(self.create_user(&listing.people[place]).await?));
                }
                members.extend(known.get(&place).into_iter().flatten());
            }
            self.set_members(id, &group.name, members).await?;
        }
        // A group that is gone stays, with its grants, for when it comes back.
        for (key, id) in followers {
            self.set_members(id, &key, HashSet::new()).await?;
        }
        Ok(())
    }

    async fn begin_following(&mut self, name: &str) -> Result<UserGroupId> {
        let key = fold(&names::user_group_name("group_name", name)?);
        let local = "SELECT id FROM user_groups WHERE name_key = $1 AND directory_key IS NULL";
        let id = match self.session.optional(local, params![key]).await?.filter(|_| self.work.adopt_groups) {
            Some(id) => {
                self.synced.adopted_groups.push(name.to_owned());
                id
            }
            None => {
                let owner =
                    self.session.one("SELECT MIN(id) FROM users WHERE admin = 1 AND active = 1", vec![]).await?;
                let changes = Changes { description: Some("Follows the directory".to_owned()), ..Changes::default() };
                let made = user_groups::create(self.session, name, owner, changes).await?;
                self.synced.created_groups.push(made.name);
                made.id
            }
        };
        self.session.change("UPDATE user_groups SET directory_key = $2 WHERE id = $1", params![id, key]).await?;
        Ok(id)
    }

    /// Members get their accounts ahead of time, so that their rights are there at the first sign-in.
    async fn create_user(&mut self, person: &Person) -> Result<Option<UserId>> {
        let login = person.logins.first().unwrap_or(&person.dn);
        if let Some(newcomer) = users::named(self.session, login).await?.filter(User::is_from_directory) {
            self.accounts.insert(newcomer.id, newcomer.name);
            return Ok(Some(newcomer.id));
        }
        let made = external::create(self.session, person, User::LDAP).await;
        let Some(user) = self.or_skip(login, made)? else { return Ok(None) };
        self.accounts.insert(user.id, user.name.clone());
        self.synced.created_users.push(user.name);
        Ok(Some(user.id))
    }

    async fn set_members(&mut self, group: UserGroupId, name: &str, wanted: HashSet<UserId>) -> Result<()> {
        let present =
            self.session.all("SELECT user_id FROM memberships WHERE user_group_id = $1", params![group]).await?;
        let present: HashSet<UserId> = present.into_iter().filter(|user| self.accounts.contains_key(user)).collect();
        let joining: BTreeSet<_> = wanted.difference(&present).copied().collect();
        let leaving: BTreeSet<_> = present.difference(&wanted).copied().collect();
        let names =
            |users: &BTreeSet<UserId>| users.iter().filter_map(|user| self.accounts.get(user).cloned()).collect();
        if !joining.is_empty() {
            let rows = joining.iter().map(|user| params![group, user]).collect();
            self.session.insert_many("memberships (user_group_id, user_id)", rows).await?;
            self.synced.joined.insert(name.to_owned(), names(&joining));
        }
        if !leaving.is_empty() {
            let ids = id_list(leaving.iter().map(|user| user.0));
            let delete = format!("DELETE FROM memberships WHERE user_group_id = $1 AND user_id IN ({ids})");
            self.session.change(&delete, params![group]).await?;
            self.synced.left.insert(name.to_owned(), names(&leaving));
        }
        Ok(())
    }
}
