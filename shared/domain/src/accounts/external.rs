//! The accounts of people for whom a directory or a proxy vouches. Neither ever gets a local account.

use repoyard_base::ids::UserId;
use repoyard_base::names::{self, fold, free_text};
use repoyard_base::{Error, Result};
use serde_json::json;

use super::users::{self, Profile};
use super::{User, emails};
use crate::audit::{self, Event};
use crate::directory::Person;
use crate::{Actor, Session};

/// The account of someone whose password the directory has accepted, made or refreshed as needed.
pub(super) async fn admit(session: &mut Session, person: &Person) -> Result<Option<User>> {
    match account_of(session, person).await? {
        Some(user) if !user.is_from_directory() => return Ok(None),
        Some(user) if changes(session, &user, person).await?.is_none() => return Ok(Some(user)),
        _ => session.begin().await?,
    }
    // Another request may have come first.
    let user = match account_of(session, person).await? {
        Some(user) if !user.is_from_directory() => return Ok(None),
        Some(user) => refresh(session, user, person).await?,
        None => create(session, person, User::LDAP).await?,
    };
    session.commit().await.map(|()| Some(user))
}

/// The account that a trusted proxy names, made if there is none.
pub(super) async fn admit_from_proxy(session: &mut Session, given: &str) -> Result<Option<User>> {
    let name = if session.yard.settings.proxy_user_keeps_domain { given } else { without_domain(given) };
    let mut found = users::named(session, name).await?;
    if found.is_none() {
        session.begin().await?;
        found = users::named(session, name).await?;
    }
    let user = match found {
        Some(user) => user,
        None => create(session, &Person { logins: vec![name.to_owned()], ..Person::default() }, User::PROXY).await?,
    };
    session.commit().await?;
    Ok(Some(user).filter(|user| user.id != UserId::DEFAULT && (user.is_from_proxy() || user.is_from_directory())))
}

fn without_domain(name: &str) -> &str {
    let name = name.split_once('\\').map_or(name, |(_, name)| name);
    name.split_once('@').map_or(name, |(name, _)| name)
}

/// The directory user under any of the entry's names, or else whoever has its first.
async fn account_of(session: &mut Session, person: &Person) -> Result<Option<User>> {
    let mut found = None;
    for login in person.logins.iter().rev() {
        let user = users::named(session, login).await?;
        if !found.as_ref().is_some_and(User::is_from_directory) || user.as_ref().is_some_and(User::is_from_directory) {
            found = user;
        }
    }
    Ok(found)
}

/// Changes nothing if the name is taken or unusable.
pub(crate) async fn create(session: &mut Session, person: &Person, kind: &str) -> Result<User> {
    let login = person.logins.first().map_or("", String::as_str);
    let name = names::user_name("username", login)
        .map_err(|cause| Error::Forbidden(format!("no account can be made for this name: {cause}")))?;
    let active = Some(session.yard.settings.activate_external_users);
    let profile = Profile { extern_type: Some(kind.to_owned()), active, ..Profile::default() };
    let user = users::create(session, &name, profile).await?;
    let details = json!({"username": user.name, "extern_type": kind});
    audit::record(session, &Actor::system(), Event { action: "create_user", repo: None, details }).await?;
    refresh(session, user, person).await
}

pub(crate) async fn refresh(session: &mut Session, user: User, person: &Person) -> Result<User> {
    match changes(session, &user, person).await? {
        Some(profile) => users::update(session, &user, profile).await,
        None => Ok(user),
    }
}

/// What the entry has newer. An unusable value, or another user's address, is passed over and keeps nobody out.
async fn changes(session: &mut Session, user: &User, person: &Person) -> Result<Option<Profile>> {
    let newer = |theirs: Option<&String>, ours: &Option<String>| {
        let usable = free_text("", theirs.cloned()).ok().flatten();
        usable.filter(|text| !text.is_empty() && Some(text) != ours.as_ref())
    };
    let firstname = newer(person.firstname.as_ref(), &user.firstname);
    let lastname = newer(person.lastname.as_ref(), &user.lastname);
    let extern_name = newer(Some(&person.dn), &user.extern_name);
    let mut email = person.email.as_ref().and_then(|address| names::email("", address).ok());
    if let Some(address) = &email
        && (user.email.as_deref().map(fold) == Some(fold(address))
            || emails::is_anothers(session, user.id, address).await?)
    {
        email = None;
    }
    let differs = [&firstname, &lastname, &extern_name, &email].iter().any(|part| part.is_some());
    Ok(differs.then(|| Profile { firstname, lastname, extern_name, email, ..Profile::default() }))
}
