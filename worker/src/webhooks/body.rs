//! What a delivery says, as far as the hook's owner may know it now.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use repoyard_base::ids::RepoId;
use repoyard_base::{Error, Result, names};
use repoyard_domain::access::Level;
use repoyard_domain::accounts::users;
use repoyard_domain::events::Event;
use repoyard_domain::hooks::deliveries::Delivery;
use repoyard_domain::hooks::webhooks::{Format, Webhook};
use repoyard_domain::jobs::{self, Job};
use repoyard_domain::repos::{self, Repo};
use repoyard_domain::{Actor, Yard};
use serde_json::{Value, json};
use url::form_urlencoded::Serializer;

use super::{ShowJob, chat, push};

const PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub struct Subject {
    pub yard: Yard,
    owner: Actor,
    site_url: String,
    /// `None` for a job on the whole root.
    pub repo: Option<Repo>,
    job: Option<Job>,
}

fn unless_missing<T>(found: Result<T>) -> Result<Option<T>> {
    found.map(Some).or_else(Error::not_found_as_none)
}

impl Subject {
    /// `None` if the owner may not read it.
    pub async fn load(yard: &Yard, hook: &Webhook, delivery: &Delivery) -> Result<Option<Self>> {
        let mut session = yard.session();
        let user = users::by_id(&mut session, hook.owner_id).await?;
        let owner = user.actor(yard.precedence);
        let repo = unless_missing(repos::by_id(&mut session, &owner, delivery.repo_id).await)?;
        let mut is_readable = user.active && (repo.is_some() || delivery.repo_id == RepoId::ROOT);
        let mut job = None;
        if let Event::Job { id } = delivery.facts.0 {
            job = unless_missing(jobs::get(&mut session, &owner, id).await)?;
            is_readable &= job.is_some() || (owner.admin && delivery.body.is_some());
        }
        Ok(is_readable.then(|| Self { yard: yard.clone(), owner, site_url: hook.site_url(yard), repo, job }))
    }

    /// The repository's address.
    pub fn home(&self) -> String {
        let name = self.repo.as_ref().map_or("", |repo| &repo.name);
        format!("{}/{}", self.site_url, utf8_percent_encode(name, PATH))
    }

    pub async fn body(&self, format: Format, event: &Event, show_job: &ShowJob) -> Result<String> {
        Ok(match format {
            Format::Json => self.facts(event, show_job).await?.to_string(),
            Format::Chat => json!({"text": chat::text(&self.facts(event, show_job).await?)}).to_string(),
            // With no more than the address, Jenkins polls, which works for every kind of job and change.
            Format::Jenkins => Serializer::new(String::new()).append_pair("url", &self.home()).finish(),
        })
    }

    async fn facts(&self, event: &Event, show_job: &ShowJob) -> Result<Value> {
        let mut facts = match (event, &self.repo, &self.job) {
            (Event::Push(moved), Some(repo), _) => push::facts(self, repo, moved).await?,
            (Event::Job { .. }, _, Some(job)) => {
                json!({"job": show_job(self.yard.clone(), self.owner.clone(), job.clone()).await?})
            }
            (Event::Mirror { error, push_mirror }, Some(repo), _) => json!({
                "action": if error.is_some() { "failing" } else { "recovered" },
                "direction": if push_mirror.is_some() { "push" } else { "pull" },
                "push_mirror_id": push_mirror,
                // It may name the other side's user.
                "error": error.as_ref().filter(|_| repo.level == Level::Admin),
            }),
            (Event::Repo { action, former_name }, ..) => json!({"action": action, "former_name": former_name}),
            _ => return Err(Error::internal("an event has no subject")),
        };
        facts["event"] = event.kind().as_str().into();
        facts["repository"] = match &self.repo {
            Some(repo) => self.repository(repo).await,
            None => Value::Null,
        };
        Ok(facts)
    }

    async fn repository(&self, repo: &Repo) -> Value {
        let default_branch = async { repo.open(&self.yard)?.default_branch().await }.await.unwrap_or_default();
        let url = self.home();
        json!({
            "id": repo.id,
            "name": names::leaf(&repo.name),
            "full_name": repo.name,
            "scm": repo.vcs.as_str(),
            "description": repo.description,
            "private": repo.private,
            "default_branch": default_branch,
            "owner": {"name": repo.owner, "login": repo.owner, "username": repo.owner},
            "url": url,
            "html_url": url,
            "clone_url": url,
            // Receivers built for Gitea need one.
            "ssh_url": url,
        })
    }
}
