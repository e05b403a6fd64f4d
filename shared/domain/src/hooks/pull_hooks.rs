//! Addresses at which an upstream can ask for a pull.

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId, UserId};
use repoyard_base::secrets::{Secret, Vault};
use repoyard_base::{Error, Result, signing};

use crate::access::Level;
use crate::accounts::users;
use crate::repos::{self, Repo};
use crate::{Actor, Session, mirror};

const MOST_HOOKS: usize = 10;

record! {
    pub struct PullHook {
        pub id: i64 = "h.id",
        repo_id: RepoId = "h.repo_id",
        owner_id: UserId = "h.user_id",
        pub owner: String = "(SELECT name FROM users WHERE id = h.user_id)",
        secret_sealed: String = "h.secret_sealed",
        pub used_at: Option<Time> = "h.used_at",
        pub created_at: Time = "h.created_at",
    }
}

impl PullHook {
    /// Its address, after the site's.
    pub fn path(&self) -> String {
        format!("/_admin/pull_hooks/{}", self.id)
    }

    pub fn secret(&self, vault: &Vault) -> Result<Secret> {
        vault.unseal(&self.secret_sealed)
    }

    /// For a request that proved the secret. The pull is the server's own, so a flood of these does not end its back-off.
    pub async fn fire(&self, session: &mut Session) -> Result<JobId> {
        session.begin_on(self.repo_id).await?;
        if session.record("UPDATE pull_hooks SET used_at = $2 WHERE id = $1", params![self.id, Time::now()]).await? == 0
        {
            return Err(Error::not_found("pull hook", self.id));
        }
        let owner = users::by_id(session, self.owner_id).await?;
        let repo = repos::by_id(session, &owner.actor(session.yard.precedence), self.repo_id).await;
        let repo =
            repo.map(Some).or_else(Error::not_found_as_none)?.filter(|repo| owner.active && repo.level == Level::Admin);
        let repo = repo
            .ok_or_else(|| Error::Forbidden("the hook's maker is no longer an admin of the repository".to_owned()))?;
        repo.require_ready()?;
        let job = mirror::request_pull(session, &Actor::system(), &repo, None).await?;
        session.commit().await.map(|()| job)
    }
}

pub async fn find(session: &mut Session, id: i64) -> Result<Option<PullHook>> {
    session.optional(&format!("SELECT {} FROM pull_hooks h WHERE h.id = $1", PullHook::COLUMNS), params![id]).await
}

pub async fn list(session: &mut Session, repo: RepoId) -> Result<Vec<PullHook>> {
    session
        .all(
            &format!("SELECT {} FROM pull_hooks h WHERE h.repo_id = $1 ORDER BY h.id", PullHook::COLUMNS),
            params![repo],
        )
        .await
}

pub async fn create(session: &mut Session, actor: &Actor, repo: &Repo) -> Result<PullHook> {
    actor.require_lasting_credential("create a pull hook")?;
    if !repo.can_pull() {
        return Err(Error::Conflict("the repository has no `clone_uri` and is not a fork".to_owned()));
    }
    if list(session, repo.id).await?.len() >= MOST_HOOKS {
        return Err(Error::Limit(format!("a repository can have {MOST_HOOKS} pull hooks")));
    }
    let sealed = session.yard.vault.seal(signing::new_secret().expose())?;
    let insert =
        "INSERT INTO pull_hooks (repo_id, user_id, secret_sealed, created_at) VALUES ($1, $2, $3, $4) RETURNING id";
    let id = session.change_returning(insert, params![repo.id, actor.id, sealed, Time::now()]).await?;
    find(session, id).await?.ok_or_else(|| Error::not_found("pull hook", id))
}

pub async fn delete(session: &mut Session, repo: RepoId, id: i64) -> Result<()> {
    match session.change("DELETE FROM pull_hooks WHERE repo_id = $1 AND id = $2", params![repo, id]).await? {
        0 => Err(Error::not_found("pull hook", id)),
        _ => Ok(()),
    }
}
