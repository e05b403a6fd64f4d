//! Asks an LDAP directory about people and groups. It knows nothing of accounts here.

mod connection;
mod entry;
mod groups;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ldap3::{dn_escape, ldap_escape};
use repoyard_base::settings::ldap::{Ldap, Scope, Searcher, Server};
use repoyard_base::{Error, Result};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::connection::Connection;
use self::entry::Entry;
pub use self::groups::Group;

const SIGN_IN_PATIENCE: Duration = Duration::from_secs(8);
const LISTING_PATIENCE: Duration = Duration::from_secs(600);
/// Active Directory's flags of an account, and the one that says it is disabled.
const ACCOUNT_FLAGS: &str = "userAccountControl";
const DISABLED: u64 = 2;

static CONNECTIONS: Semaphore = Semaphore::const_new(32);
/// The server that answered last is asked first, so that a dead one costs one wait and not one for each sign-in.
static LAST_GOOD: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Debug, Default)]
pub struct Person {
    pub dn: String,
    /// An entry can have several.
    pub logins: Vec<String>,
    pub firstname: Option<String>,
    pub lastname: Option<String>,
    pub email: Option<String>,
}

/// Everyone who may sign in, and all groups.
pub struct Listing {
    pub people: Vec<Person>,
    pub groups: Vec<Group>,
}

#[derive(Clone, Copy)]
pub struct Directory<'a>(pub &'a Ldap);

impl<'a> Directory<'a> {
    /// The person whose name and password these are. An error means that no server could tell.
    pub async fn verify(self, login: &str, password: &str) -> Result<Option<Person>> {
        // A bind without a password is an anonymous one, and succeeds.
        if password.is_empty() || login.is_empty() || login.len() > 255 {
            return Ok(None);
        }
        let turn = timeout(SIGN_IN_PATIENCE, CONNECTIONS.acquire()).await;
        let _turn = turn.map_err(|_| Error::Busy("too many sign-ins wait for the directory".to_owned()))?;
        self.ask_any(SIGN_IN_PATIENCE, |server| self.verify_at(server, login, password)).await
    }

    /// It is whole, or an error.
    pub async fn list(self) -> Result<Listing> {
        self.require_searcher()?;
        self.ask_any(LISTING_PATIENCE, |server| self.list_at(server)).await
    }

    pub fn require_searcher(self) -> Result<()> {
        match self.0.searcher {
            Searcher::User { .. } => {
                Err(Error::Conflict("listing the directory needs an account with `ldap_bind_password`".to_owned()))
            }
            _ => Ok(()),
        }
    }

    /// Tries the settings on one server, and says what it holds.
    pub async fn examine(self, server: &Server) -> Result<String> {
        if self.require_searcher().is_err() {
            Connection::open(self.0, server).await?;
            return Ok("it answers, but cannot be searched without a user's password".to_owned());
        }
        let Listing { people, groups } = within(LISTING_PATIENCE, self.list_at(server)).await?;
        if people.is_empty() {
            let cause =
                format!("nobody under `{}` matches the filter and has `{}`", self.0.base_dn, self.0.login_attribute);
            return Err(Error::Setup(cause));
        }
        let with_email = people.iter().filter(|person| person.email.is_some()).count();
        Ok(format!("{} people, {with_email} of them with an e-mail address, and {} groups", people.len(), groups.len()))
    }

    async fn ask_any<T, F>(self, patience: Duration, ask: impl Fn(&'a Server) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let servers = &self.0.servers;
        let first = LAST_GOOD.load(Ordering::Relaxed);
        let mut causes = Vec::new();
        for step in 0..servers.len() {
            let place = (first + step) % servers.len();
            match within(patience, ask(&servers[place])).await {
                Ok(answer) => {
                    LAST_GOOD.store(place, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(cause) => causes.push(format!("{}: {cause}", servers[place].url)),
            }
        }
        Err(Error::Upstream { message: format!("cannot ask the directory: {}", causes.join("; ")), passing: true })
    }

    async fn verify_at(self, server: &Server, login: &str, password: &str) -> Result<Option<Person>> {
        let mut connection = Connection::open(self.0, server).await?;
        if let Searcher::User { pattern } = &self.0.searcher
            && !connection.bind(&pattern.replace(Searcher::LOGIN, &dn_escape(login)), password).await?
        {
            return Ok(None);
        }
        let mut found = self.people(&mut connection, &ldap_escape(login)).await?;
        if found.len() > 1 {
            // Either could sign in to the other's account.
            tracing::warn!("nobody can sign in as `{}`, since several entries have that name", login.escape_debug());
            return Ok(None);
        }
        let Some(person) = found.pop() else { return Ok(None) };
        Ok(connection.bind(&person.dn, password).await?.then_some(person))
    }

    async fn list_at(self, server: &Server) -> Result<Listing> {
        let mut connection = Connection::open(self.0, server).await?;
        let people = self.people(&mut connection, "*").await?;
        let Some(base) = &self.0.group_base_dn else { return Ok(Listing { people, groups: Vec::new() }) };
        let mut entries = connection.search(base, Scope::Subtree, &self.0.group_filter, &groups::ATTRIBUTES).await?;
        for entry in &mut entries {
            connection.complete(entry, "member").await?;
        }
        Ok(Listing { groups: groups::resolve(&entries, &people), people })
    }

    /// `pattern` is what the login must match, in a filter's syntax.
    async fn people(self, connection: &mut Connection, pattern: &str) -> Result<Vec<Person>> {
        let Ldap { login_attribute, firstname_attribute, lastname_attribute, email_attribute, .. } = self.0;
        let filter = format!("(&{}({login_attribute}={pattern}))", self.0.filter);
        let wanted = [login_attribute, firstname_attribute, lastname_attribute, email_attribute, ACCOUNT_FLAGS];
        let entries = connection.search(&self.0.base_dn, self.0.scope, &filter, &wanted).await?;
        let is_enabled = |entry: &&Entry| {
            let flags = entry.first(ACCOUNT_FLAGS).and_then(|flags| flags.parse::<u64>().ok());
            flags.unwrap_or(0) & DISABLED == 0
        };
        let person = |entry: &Entry| match entry.all(login_attribute) {
            [] => Err(Error::Setup(format!("`{}` does not show its `{login_attribute}`", entry.dn))),
            logins => Ok(Person {
                dn: entry.dn.clone(),
                logins: logins.to_vec(),
                firstname: entry.first(firstname_attribute),
                lastname: entry.first(lastname_attribute),
                email: entry.first(email_attribute),
            }),
        };
        entries.iter().filter(is_enabled).map(person).collect()
    }
}

async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let silent = |_| Error::Setup(format!("no answer within {} seconds", patience.as_secs()));
    timeout(patience, work).await.map_err(silent)?
}
