//! What a handler works with. Its functions load objects only as far as the method's rule allows.

use repoyard_base::Error;
use repoyard_base::ids::{JobId, RepoId, UserId};
use repoyard_base::names::{Ref, tidy_path};
use repoyard_domain::access::grants::Grantee;
use repoyard_domain::access::{self, Level};
use repoyard_domain::accounts::user_groups::{self, UserGroup};
use repoyard_domain::accounts::{User, users};
use repoyard_domain::repos::groups::{self, RepoGroup};
use repoyard_domain::repos::{self, Repo};
use repoyard_domain::{Actor, Session};

use super::arguments::Id;
use super::failure::{Failure, Outcome};
use super::method::Rule;
use super::replies::Viewer;
use crate::dialect::Dialect;
use crate::state::App;

pub struct Call {
    pub app: App,
    pub session: Session,
    pub actor: Actor,
    pub dialect: &'static Dialect,
    rule: Rule,
    /// Whether the caller used a method name with RhodeCode's `users_group`, and so expects its words.
    pub says_users_group: bool,
    /// The job that the call queued.
    pub job: Option<JobId>,
    /// The repository that the audit log files the call under.
    pub subject: Option<(RepoId, String)>,
    /// Set by a cached read that looked at the disk this time.
    pub read_disk: bool,
    /// Set by a changing method that only looked this time, so that it is not audited.
    pub changed_nothing: bool,
}

impl Call {
    pub fn new(app: &App, actor: Actor, rule: Rule, spelling: &str) -> Self {
        let says_users_group = spelling.contains("users_group");
        let mut session = app.yard.session();
        session.on_behalf_of(&actor);
        Self {
            app: app.clone(),
            session,
            actor,
            dialect: app.dialect,
            rule,
            says_users_group,
            job: None,
            subject: None,
            read_disk: false,
            changed_nothing: false,
        }
    }

    pub fn viewer(&self) -> Viewer<'_> {
        Viewer { actor: &self.actor, dialect: self.dialect, vault: &self.app.yard.vault }
    }

    /// The session together with the viewer, for replies that load more.
    pub fn replying(&mut self) -> (&mut Session, Viewer<'_>) {
        (&mut self.session, Viewer { actor: &self.actor, dialect: self.dialect, vault: &self.app.yard.vault })
    }

    pub fn about(&mut self, repo: &Repo) {
        self.subject = Some((repo.id, repo.name.clone()));
    }

    /// Notes the job that the call queued, and returns its id as replies show it.
    pub fn queued(&mut self, job: JobId) -> String {
        self.job.insert(job).to_string()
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
        let needs = if let Rule::Repo(level, _) = self.rule { level } else { Level::Read };
        let repo = self.admit("repository", wanted, found, needs)?;
        self.about(&repo);
        Ok(repo)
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
        let needs = if let Rule::RepoGroup(level, _) = self.rule { level } else { Level::Read };
        self.admit("repository group", wanted, found, needs)
    }

    pub async fn user_group(&mut self, wanted: &Ref) -> Outcome<UserGroup> {
        let found = user_groups::find(&mut self.session, &self.actor, wanted).await?;
        let needs = if let Rule::UserGroup(level, _) = self.rule { level } else { Level::Read };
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
        match users::find(&mut self.session, wanted).await? {
            Some(user) if user.is_open_to(&self.actor) => {
                self.check_spelling("user", wanted, &user.name).map(|()| user)
            }
            _ if !self.actor.admin => Err(Failure::new("forbidden", "userid is not the same as your user")),
            _ => Err(Error::not_found("user", &**wanted).into()),
        }
    }

    /// Reads the argument `owner`, which is for admins.
    pub async fn owner(&mut self, wanted: &Option<Id>) -> Outcome<Option<UserId>> {
        let Some(wanted) = wanted else { return Ok(None) };
        let user = users::find(&mut self.session, wanted).await?;
        let is_self = user.as_ref().is_some_and(|user| user.id == self.actor.id);
        if !(self.actor.admin || (is_self && self.dialect.may_name_self_as_owner)) {
            return Err(Failure::new("forbidden", "Only Kallithea admin can specify `owner` param"));
        }
        Ok(Some(user.ok_or_else(|| Error::not_found("user", &**wanted))?.as_owner("owner")?))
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
