//! What a handler works with. Its functions load objects only as far as the method's rule allows.

use repoyard_base::Error;
use repoyard_base::ids::UserId;
use repoyard_base::names::{Ref, tidy_path};
use repoyard_domain::access::{self, Grantee, Level};
use repoyard_domain::accounts::user_groups::{self, UserGroup};
use repoyard_domain::accounts::{User, users};
use repoyard_domain::repos::groups::{self, RepoGroup};
use repoyard_domain::repos::{self, Repo};
use repoyard_domain::{Actor, Session};

use super::arguments::Id;
use super::failure::{Failure, Outcome};
use super::replies::Viewer;
use super::rule::{Rule, Users};
use crate::dialect::Dialect;
use crate::http::Client;
use crate::state::App;

pub struct Call {
    pub app: App,
    pub client: Client,
    pub session: Session,
    pub actor: Actor,
    pub dialect: &'static Dialect,
    rule: Rule,
    /// Whether the caller used a method name with RhodeCode's `users_group`, and so expects its words.
    pub says_users_group: bool,
}

impl Call {
    pub fn new(app: &App, client: &Client, actor: Actor, rule: Rule, spelling: &str) -> Self {
        let says_users_group = spelling.contains("users_group");
        let mut session = app.yard.session();
        session.on_behalf_of(&actor);
        Self { app: app.clone(), client: client.clone(), session, actor, dialect: app.dialect, rule, says_users_group }
    }

    pub fn viewer(&self) -> Viewer<'_> {
        Viewer { actor: &self.actor, dialect: self.dialect, vault: &self.app.yard.vault }
    }

    /// The session together with the viewer, for replies that load more.
    pub fn replying(&mut self) -> (&mut Session, Viewer<'_>) {
        (&mut self.session, Viewer { actor: &self.actor, dialect: self.dialect, vault: &self.app.yard.vault })
    }

    /// Checks a level. What is missing, what is hidden and what is not allowed all get the same `error`.
    fn admit<T: Guarded>(&self, what: &'static str, wanted: &Ref, found: Option<T>, needs: Level) -> Outcome<T> {
        let refusal = || match self.dialect.admits_denial && !self.actor.admin {
            true => Failure::denied(),
            false => Error::not_found(what, wanted).into(),
        };
        let object = found.ok_or_else(refusal)?;
        let (name, level) = object.name_and_level();
        self.check_spelling(what, wanted, name)?;
        access::require(what, &wanted.to_string(), level, needs).map(|()| object).map_err(|error| {
            let mut failure = refusal().because(&error);
            failure.code = error.code().into();
            failure
        })
    }

    fn check_spelling(&self, what: &'static str, wanted: &Ref, name: &str) -> Outcome<()> {
        if self.dialect.names_are_exact
            && wanted.id().is_none()
            && ![tidy_path(&wanted.to_string()), wanted.to_string()].iter().any(|typed| typed == name)
        {
            return Err(Failure::from(Error::not_found(what, wanted))
                .because(format!("letter case matters in this dialect; there is `{name}`")));
        }
        Ok(())
    }

    pub async fn repo(&mut self, wanted: &Ref) -> Outcome<Repo> {
        let found = repos::find(&mut self.session, &self.actor, wanted).await?;
        let needs = if let Rule::OpenTo(Users::WithRepoLevel(level), _) = self.rule { level } else { Level::Read };
        self.admit("repository", wanted, found, needs)
    }

    /// Loads and checks a repository once more, under the write lock.
    pub async fn repo_again(&mut self, repo: &Repo) -> Outcome<Repo> {
        Some(self.repo(&Ref::Id(repo.id.0)).await?)
            .filter(|again| again.id == repo.id)
            .ok_or_else(|| Error::not_found("repository", &repo.name).into())
    }

    pub async fn repo_group(&mut self, wanted: &Ref) -> Outcome<RepoGroup> {
        let found =
            groups::get(&mut self.session, &self.actor, wanted).await.map(Some).or_else(Error::not_found_as_none)?;
        let needs = if let Rule::OpenTo(Users::WithRepoGroupLevel(level), _) = self.rule { level } else { Level::Read };
        self.admit("repository group", wanted, found, needs)
    }

    pub async fn user_group(&mut self, wanted: &Ref) -> Outcome<UserGroup> {
        let found = user_groups::find(&mut self.session, &self.actor, wanted).await?;
        let needs = if let Rule::OpenTo(Users::WithUserGroupLevel(level), _) = self.rule { level } else { Level::Read };
        self.admit(self.user_group_word(), wanted, found, needs)
    }

    pub fn user_group_word(&self) -> &'static str {
        if self.says_users_group { "users group" } else { "user group" }
    }

    /// Any user, for methods that act on others by their rule.
    pub async fn user(&mut self, wanted: &Ref) -> Outcome<User> {
        let user = users::get(&mut self.session, wanted).await?;
        self.check_spelling("user", wanted, &user.name).map(|()| user)
    }

    /// The user that `userid` names, or the caller. Only an admin may name someone else.
    pub async fn own_user(&mut self, wanted: &Option<Id>) -> Outcome<User> {
        let Some(wanted) = wanted else { return Ok(users::by_id(&mut self.session, self.actor.id).await?) };
        if !self.actor.admin && !self.names_caller(wanted).await? {
            return Err(Failure::new("forbidden", "userid is not the same as your user"));
        }
        self.user(wanted).await
    }

    async fn names_caller(&mut self, wanted: &Ref) -> Outcome<bool> {
        Ok(users::find(&mut self.session, wanted).await?.is_some_and(|user| user.id == self.actor.id))
    }

    /// Reads the argument `owner`, which is for admins. Every dialect takes it in any letter case.
    pub async fn owner(&mut self, wanted: &Option<Id>) -> Outcome<Option<UserId>> {
        let Some(wanted) = wanted else { return Ok(None) };
        let may_name = self.actor.admin || (self.dialect.may_name_self_as_owner && self.names_caller(wanted).await?);
        if !may_name {
            return Err(Failure::new("forbidden", "Only Kallithea admin can specify `owner` param"));
        }
        Ok(Some(users::get(&mut self.session, wanted).await?.as_owner("owner")?))
    }

    /// The user or the user group that a call names, and how messages refer to it.
    pub async fn grantee(&mut self, user: Option<&Id>, group: Option<&Id>) -> Outcome<(Grantee, String)> {
        match (user, group) {
            (Some(user), None) => self.user(user).await.map(|user| (Grantee::User(user.id), user.name)),
            (None, Some(group)) => self.user_group(group).await.map(|group| (Grantee::Group(group.id), group.name)),
            _ => Err(Error::invalid("userid", "give either `userid` or `usergroupid`").into()),
        }
    }

    /// For the three methods that the manuals let answer null.
    pub fn or_null<T>(&self, found: Outcome<T>) -> Outcome<Option<T>> {
        match found {
            Err(failure) if failure.code == "not_found" && self.dialect.missing_is_null => Ok(None),
            found => found.map(Some),
        }
    }
}

/// An object with grants, as loaded for the caller.
trait Guarded {
    fn name_and_level(&self) -> (&str, Level);
}

macro_rules! guarded {
    ($($type:ty),+) => {$(
        impl Guarded for $type {
            fn name_and_level(&self) -> (&str, Level) {
                (&self.name, self.level)
            }
        }
    )+};
}
guarded!(Repo, RepoGroup, UserGroup);
