//! Webhooks, and who may manage them.

use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoGroupId, RepoId, UserId};
use repoyard_base::names::Ref;
use repoyard_base::secrets::{Secret, Vault};
use repoyard_base::{Error, Result, signing, word_enum};
use url::Url;

use crate::access::Level;
use crate::events::Kind;
use crate::repos::{self, groups};
use crate::{Actor, Session, Yard};

const MOST_IN_ONE_PLACE: usize = 50;
const LONGEST_URL: usize = 2048;

word_enum! {
    pub enum Format {
        Json = "json",
        Jenkins = "jenkins",
        Chat = "chat",
    }
}

word_column!(Format);

/// What a webhook listens to.
#[derive(Clone, Copy)]
pub enum Place {
    Site,
    Group(RepoGroupId),
    Repo(RepoId),
}

impl Place {
    fn ids(self) -> (Option<RepoId>, Option<RepoGroupId>) {
        match self {
            Self::Site => (None, None),
            Self::Group(id) => (None, Some(id)),
            Self::Repo(id) => (Some(id), None),
        }
    }

    pub async fn require_admin(self, session: &mut Session, actor: &Actor) -> Result<()> {
        match self {
            Self::Site => actor.require_admin(),
            Self::Group(id) => groups::get(session, actor, &Ref::Id(id.0)).await?.require(Level::Admin),
            Self::Repo(id) => repos::by_id(session, actor, id).await?.require(Level::Admin),
        }
    }
}

record! {
    pub struct Webhook {
        pub id: i64 = "w.id",
        repo_id: Option<RepoId> = "w.repo_id",
        group_id: Option<RepoGroupId> = "w.group_id",
        pub repo: Option<String> = "(SELECT name FROM repos WHERE id = w.repo_id)",
        pub group: Option<String> = "(SELECT name FROM repo_groups WHERE id = w.group_id)",
        pub owner_id: UserId = "w.user_id",
        pub owner: String = "(SELECT name FROM users WHERE id = w.user_id)",
        /// Without what may be secret.
        pub url: String = "w.url_masked",
        url_sealed: String = "w.url_sealed",
        secret_sealed: String = "w.secret_sealed",
        pub events: Vec<String> = "w.events",
        pub format: Format = "w.format",
        site_url: String = "w.site_url",
        /// False once the receiver has said that it is gone.
        pub is_active: bool = "w.active",
        pub created_at: Time = "w.created_at",
    }
}

impl Webhook {
    pub fn place(&self) -> Place {
        self.repo_id.map(Place::Repo).or(self.group_id.map(Place::Group)).unwrap_or(Place::Site)
    }

    /// The whole address, and the secret to sign with.
    pub fn secrets(&self, vault: &Vault) -> Result<(Url, Secret)> {
        Ok((parse_url(vault.unseal(&self.url_sealed)?.expose())?, vault.unseal(&self.secret_sealed)?))
    }

    /// Where the receiver finds this site.
    pub fn site_url(&self, yard: &Yard) -> String {
        let configured =
            yard.settings.public_origin.as_ref().map(|origin| format!("{origin}{}", yard.settings.url_prefix));
        configured.unwrap_or_else(|| self.site_url.clone())
    }
}

/// No message repeats the text, which may hold a token.
fn parse_url(typed: &str) -> Result<Url> {
    let url = Url::parse(typed.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https") && typed.len() <= LONGEST_URL);
    url.ok_or_else(|| Error::invalid("url", "it must be an address that starts with http:// or https://"))
}

/// Only the server, since tokens stand in credentials, paths and queries alike.
pub fn mask(typed: &str) -> String {
    parse_url(typed).map_or_else(|_| "***".to_owned(), |url| format!("{}/***", url.origin().ascii_serialization()))
}

/// This asks DNS, so do it before the write lock. A name that does not resolve now is checked at each delivery.
pub async fn vet_url(yard: &Yard, typed: &str) -> Result<Url> {
    let url = parse_url(typed)?;
    match yard.tools.network().admit(&url, &yard.settings.webhook_allow, "url").await {
        Err(error) if !error.is_passing() => Err(error),
        _ => Ok(url),
    }
}

pub struct NewWebhook<'a> {
    pub place: Place,
    pub url: Url,
    pub events: Vec<Kind>,
    pub format: Format,
    pub site_url: &'a str,
}

pub async fn create(session: &mut Session, actor: &Actor, new: NewWebhook<'_>) -> Result<(Webhook, Secret)> {
    let NewWebhook { place, url, events, format, site_url } = new;
    actor.require_lasting_credential("create a webhook")?;
    if events.is_empty() {
        return Err(Error::invalid("events", format!("give at least one of {}", Kind::WORDS.join(", "))));
    }
    if format == Format::Jenkins && events.iter().any(|kind| *kind != Kind::Push) {
        return Err(Error::invalid("events", "the format `jenkins` can tell only of `push`"));
    }
    session.begin().await?;
    if list(session, actor, place).await?.len() >= MOST_IN_ONE_PLACE {
        return Err(Error::Limit(format!("one place can have {MOST_IN_ONE_PLACE} webhooks")));
    }
    let secret = signing::new_secret();
    let vault = &session.yard.vault;
    let (repo, group) = place.ids();
    let words: Vec<_> =
        Kind::WORDS.iter().copied().filter(|word| events.iter().any(|kind| kind.as_str() == *word)).collect();
    let values = params![
        repo,
        group,
        actor.id,
        mask(url.as_str()),
        vault.seal(url.as_str())?,
        vault.seal(secret.expose())?,
        words.join(" "),
        format,
        site_url,
        Time::now()
    ];
    let insert = "INSERT INTO webhooks (repo_id, group_id, user_id, url_masked, url_sealed, secret_sealed, events, format, \
        site_url, created_at) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) RETURNING id";
    let id = session.change_returning(insert, values).await?;
    Ok((get(session, actor, id).await?, secret))
}

/// For the admins of the place.
pub async fn list(session: &mut Session, actor: &Actor, place: Place) -> Result<Vec<Webhook>> {
    place.require_admin(session, actor).await?;
    let (repo, group) = place.ids();
    let sql = format!(
        "SELECT {} FROM webhooks w WHERE COALESCE(w.repo_id, 0) = $1 AND COALESCE(w.group_id, 0) = $2 ORDER BY w.id",
        Webhook::COLUMNS
    );
    session.all(&sql, params![repo.map_or(0, |id| id.0), group.map_or(0, |id| id.0)]).await
}

/// For anyone but the admins of its place, it does not exist.
pub async fn get(session: &mut Session, actor: &Actor, id: i64) -> Result<Webhook> {
    let missing = || Error::not_found("webhook", id);
    let hook: Webhook = session
        .optional(&format!("SELECT {} FROM webhooks w WHERE w.id = $1", Webhook::COLUMNS), params![id])
        .await?
        .ok_or_else(missing)?;
    match hook.place().require_admin(session, actor).await {
        Err(Error::NotFound { .. } | Error::Forbidden(_)) => Err(missing()),
        checked => checked.map(|()| hook),
    }
}

pub async fn delete(session: &mut Session, hook: &Webhook) -> Result<()> {
    session.change("DELETE FROM webhooks WHERE id = $1", params![hook.id]).await.map(drop)
}
