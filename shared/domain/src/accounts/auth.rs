//! Turns a credential into the caller. Every route comes through here.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use repoyard_base::Result;
use repoyard_base::cache::Cache;
use repoyard_base::clock::Time;
use repoyard_base::ids::{KeyId, UserId};
use repoyard_base::names::fold;
use repoyard_store::db::{Record, Row, Version};

pub use super::attempts::FORGOTTEN_AFTER;
use super::attempts::{Attempt, Failures};
use super::external;
use super::passwords::{self, PasswordHash};
use super::{User, emails, ip_ranges, keys, sign_ins, users};
use crate::directory::{Directory, Person};
use crate::{Actor, Session, UsedKey, Yard};

/// How long the directory's word on a password holds, so that a clone's requests share one bind.
const DIRECTORY_TRUSTED_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Anonymous,
    Key(&'a str),
    /// A user name or an e-mail address with a password, or with an API key in its place.
    Password {
        name: &'a str,
        password: &'a str,
    },
    SignIn(&'a str),
    /// The name that a trusted proxy gave.
    Vouched(&'a str),
    /// The id of the SSH key whose holder `sshd` let in.
    SshKey(i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Invalid,
    Address(IpAddr),
    Throttled,
    DirectoryDown,
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub actor: Actor,
    /// The database's version when the request arrived.
    pub version: Version,
}

/// What is known of a credential, whoever presents it and whenever.
#[derive(Clone)]
struct Known {
    actor: Actor,
    expires_at: Option<Time>,
    ranges: Arc<[IpNet]>,
}

pub struct Authenticator {
    yard: Yard,
    known: Cache<(i64, String), Known>,
    /// Digests of a stored hash together with a password that matched it.
    verified: Cache<String, ()>,
    /// The same for names and passwords that the directory accepted, and when.
    accepted: Cache<String, (Person, Instant)>,
    failures: Failures,
}

impl Authenticator {
    pub fn new(yard: Yard) -> Self {
        Self {
            yard,
            known: Cache::with_megabytes(1),
            verified: Cache::with_megabytes(1),
            accepted: Cache::with_megabytes(2),
            failures: Cache::with_megabytes(4),
        }
    }

    pub async fn authenticate(&self, credential: Credential<'_>, ip: IpAddr) -> Result<Result<Identity, Refusal>> {
        let version = self.yard.db.version().await?;
        let mut lookup = Lookup { generation: version.generation, session: self.yard.session(), known: &self.known };
        let found = match credential {
            Credential::Anonymous => lookup.anonymous().await?,
            Credential::Key(key) => lookup.key(key).await?,
            Credential::SignIn(token) => lookup.sign_in(token).await?,
            Credential::SshKey(id) => lookup.ssh_key(id).await?,
            Credential::Vouched(name) => {
                let user = external::admit_from_proxy(&mut self.yard.session(), name).await?;
                lookup.identity(user.as_ref().map(Holder::in_person)).await?
            }
            Credential::Password { name, password } => {
                match lookup.key(if password.is_empty() { name } else { password }).await? {
                    Some(identity) => Some(identity),
                    None => match self.find_by_password(name, password, ip).await? {
                        Ok(user) => lookup.identity(Some(Holder::in_person(&user))).await?,
                        Err(refusal) => return Ok(Err(refusal)),
                    },
                }
            }
        };
        Ok(match found.filter(|identity| identity.expires_at.is_none_or(|end| Time::now() < end)) {
            None => Err(Refusal::Invalid),
            Some(found) if !found.ranges.is_empty() && !found.ranges.iter().any(|range| range.contains(&ip)) => {
                Err(Refusal::Address(ip))
            }
            Some(found) => Ok(Identity { actor: Actor { ip: Some(ip), ..found.actor }, version }),
        })
    }

    /// The user with that name or e-mail address whose password this is.
    async fn find_by_password(&self, name: &str, password: &str, ip: IpAddr) -> Result<Result<User, Refusal>> {
        let mut session = self.yard.session();
        let mut candidates = Vec::from_iter(users::named(&mut session, name).await?);
        if candidates.is_empty() && name.contains('@') {
            candidates = emails::users_of(&mut session, name).await?;
        }
        let mut refusal = Refusal::Invalid;
        let directory = self.yard.settings.ldap.as_ref().map(Directory);
        if candidates.is_empty() {
            return match directory {
                Some(directory) => self.ask(directory, name.trim(), password, ip).await,
                None => Ok(self.check(name, None, password, ip).await?.and(Err(refusal))),
            };
        }
        for user in candidates {
            let verdict = match directory.filter(|_| user.is_from_directory()) {
                Some(directory) => self.ask(directory, &user.name, password, ip).await?,
                None => self.check_password(&user, password, ip).await?.map(|()| user),
            };
            match verdict {
                Ok(user) => return Ok(Ok(user)),
                Err(other) => refusal = other,
            }
        }
        Ok(Err(refusal))
    }

    /// Lets the directory check a password. The account is the one that its entry names, whatever was typed.
    async fn ask(
        &self,
        directory: Directory<'_>,
        name: &str,
        password: &str,
        ip: IpAddr,
    ) -> Result<Result<User, Refusal>> {
        let vault = &self.yard.vault;
        let Some(attempt) = Attempt::begin(&self.failures, vault, name, ip).await else {
            return Ok(Err(Refusal::Throttled));
        };
        let proof = vault.digest(&vault.digest("directory", &fold(name)), password);
        let person = match self.accepted.get(&proof).filter(|(_, when)| when.elapsed() < DIRECTORY_TRUSTED_FOR) {
            Some((person, _)) => person,
            None => match directory.verify(name, password).await {
                Ok(Some(person)) => {
                    self.accepted.insert(proof, (person.clone(), Instant::now()), 500);
                    person
                }
                Ok(None) => {
                    attempt.fail();
                    return Ok(Err(Refusal::Invalid));
                }
                Err(cause) => {
                    tracing::warn!("{cause}");
                    return Ok(Err(Refusal::DirectoryDown));
                }
            },
        };
        attempt.succeed();
        Ok(external::admit(&mut self.yard.session(), &person).await?.ok_or(Refusal::Invalid))
    }

    /// Checks a password. Failures count against the account, however it was named.
    pub async fn check_password(&self, user: &User, password: &str, ip: IpAddr) -> Result<Result<(), Refusal>> {
        self.check(&user.name, Some(user).filter(|user| user.active), password, ip).await
    }

    /// It takes as long without a user as with one.
    async fn check(&self, name: &str, user: Option<&User>, password: &str, ip: IpAddr) -> Result<Result<(), Refusal>> {
        let Self { yard, verified, failures, .. } = self;
        let Some(attempt) = Attempt::begin(failures, &yard.vault, name, ip).await else {
            return Ok(Err(Refusal::Throttled));
        };
        let stored = user.and_then(|user| user.password_hash.clone());
        let proof = yard.vault.digest(stored.as_ref().map_or("", |hash| &hash.0), password);
        if verified.get(&proof).is_none() {
            let turn = passwords::turn().await?;
            if attempt.is_one_too_many() {
                return Ok(Err(Refusal::Throttled));
            }
            if verified.get(&proof).is_none() && !passwords::verify(turn, stored.clone(), password).await? {
                attempt.fail();
                return Ok(Err(Refusal::Invalid));
            }
            verified.insert(proof, (), 0);
        }
        attempt.succeed();
        if let Some(outdated) = stored.filter(PasswordHash::is_outdated) {
            let mut session = self.yard.session();
            let fresh = PasswordHash::new("password", password).await?;
            let rehash = "UPDATE users SET password_hash = $1 WHERE id = $2 AND password_hash = $3";
            session.record(rehash, params![fresh, user.map(|user| user.id), outdated]).await?;
        }
        Ok(user.map(drop).ok_or(Refusal::Invalid))
    }
}

/// Whose a credential is.
struct Holder {
    user: UserId,
    key: Option<KeyId>,
    key_expires_at: Option<Time>,
    /// The end of the credential itself, which for a sign-in may come before its key's.
    expires_at: Option<Time>,
}

impl Holder {
    fn in_person(user: &User) -> Self {
        Self { user: user.id, key: None, key_expires_at: None, expires_at: None }
    }
}

impl Record for Holder {
    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self { user: row.take()?, key: row.take()?, key_expires_at: row.take()?, expires_at: row.take()? })
    }
}

struct Lookup<'a> {
    known: &'a Cache<(i64, String), Known>,
    generation: i64,
    session: Session,
}

impl Lookup<'_> {
    async fn anonymous(&mut self) -> Result<Option<Known>> {
        let setting = self.session.yard.settings.anonymous.map_or("anonymous", |on| if on { "1" } else { "0" });
        let nothing = "CAST(NULL AS BIGINT)";
        let sql =
            format!("SELECT id, {nothing}, {nothing}, {nothing} FROM installation WHERE {setting} = 1 AND $1 = ''");
        self.cached(&sql, String::new()).await
    }

    async fn key(&mut self, key: &str) -> Result<Option<Known>> {
        let digest = keys::digest(&self.session.yard.vault, key);
        self.cached("SELECT user_id, id, expires_at, expires_at FROM api_keys WHERE digest = $1", digest).await
    }

    async fn sign_in(&mut self, token: &str) -> Result<Option<Known>> {
        let digest = sign_ins::digest(&self.session.yard.vault, token);
        let sql = "SELECT s.user_id, k.id, k.expires_at, s.expires_at FROM sign_ins s \
            LEFT JOIN api_keys k ON k.id = s.api_key_id WHERE s.digest = $1";
        self.cached(sql, digest).await
    }

    async fn ssh_key(&mut self, id: i64) -> Result<Option<Known>> {
        let nothing = "CAST(NULL AS BIGINT)";
        let sql = format!("SELECT user_id, {nothing}, {nothing}, {nothing} FROM ssh_keys WHERE id = $1");
        let holder = self.session.optional(&sql, params![id]).await?;
        self.identity(holder).await
    }

    async fn cached(&mut self, sql: &str, digest: String) -> Result<Option<Known>> {
        let key = (self.generation, digest);
        if let Some(identity) = self.known.get(&key) {
            return Ok(Some(identity));
        }
        let holder = self.session.optional(sql, params![key.1]).await?;
        let identity = self.identity(holder).await?;
        if let Some(identity) = &identity {
            self.known.insert(key, identity.clone(), 200);
        }
        Ok(identity)
    }

    async fn identity(&mut self, holder: Option<Holder>) -> Result<Option<Known>> {
        let Some(Holder { user: id, key, key_expires_at, expires_at }) = holder else { return Ok(None) };
        let sql = "SELECT name, admin FROM users WHERE id = $1 AND active = 1";
        let Some((name, admin)) = self.session.optional(sql, params![id]).await? else { return Ok(None) };
        let key = key.map(|id| UsedKey { id, expires_at: key_expires_at });
        let actor = Actor { id, name, admin, ip: None, precedence: self.session.yard.precedence, key };
        let ranges = ip_ranges::in_force(&mut self.session, id).await?.into();
        Ok(Some(Known { actor, expires_at, ranges }))
    }
}
