//! Asks the old server, with reads only, and prints where this installation differs.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use repoyard_base::settings::Settings;
use repoyard_domain::import::verify::Comparison;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use crate::client::Connection;
use crate::installation;
use crate::terminal::{print, progress};

/// An old server can take minutes to list a large site.
const PATIENCE: Duration = Duration::from_secs(900);
const HASH_DIGITS: usize = 40;

#[derive(Args)]
pub struct Arguments {
    /// The old server's address
    #[arg(long, value_name = "URL")]
    apihost: String,
    /// An administrator's API key there
    #[arg(long, value_name = "KEY")]
    apikey: String,
}

struct OldServer(Arc<Connection>);

impl OldServer {
    /// `None` if this version has no such method.
    async fn try_call(&self, method: &'static str, arguments: Value) -> Result<Option<Value>> {
        let connection = self.0.clone();
        let reply = spawn_blocking(move || connection.call(method, arguments)).await??;
        if reply.error().is_some_and(|error| error.starts_with("No such method")) {
            return Ok(None);
        }
        reply.into_result().map(Some).with_context(|| format!("the old server refused {method}"))
    }

    async fn call(&self, method: &'static str, arguments: Value) -> Result<Value> {
        self.try_call(method, arguments).await?.with_context(|| format!("the old server has no method {method}"))
    }

    async fn user_groups(&self) -> Result<Value> {
        let (mut groups, method, argument) = match self.try_call("get_user_groups", json!({})).await? {
            Some(groups) => (groups, "get_user_group", "usergroupid"),
            None => (self.call("get_users_groups", json!({})).await?, "get_users_group", "usersgroupid"),
        };
        for group in groups.as_array_mut().into_iter().flatten().filter(|group| group.get("members").is_none()) {
            *group = self.call(method, json!({argument: group["users_group_id"]})).await?;
        }
        Ok(groups)
    }

    /// RhodeCode's API does not say, but its feed does.
    async fn newest_changeset(&self, name: &str, record: &Value) -> Result<Option<String>> {
        let hash = match record.get("last_changeset") {
            Some(changeset) => changeset["raw_id"].as_str().map(str::to_owned),
            None => {
                let (connection, name) = (self.0.clone(), name.to_owned());
                let feed = spawn_blocking(move || connection.view(&format!("{name}/feed/atom"))).await??;
                let entry = feed.split_once("<entry").and_then(|(_, entries)| entries.split_once("/changeset/"));
                entry.and_then(|(_, rest)| rest.get(..HASH_DIGITS)).map(str::to_owned)
            }
        };
        let is_hash = |hash: &String| hash.len() == HASH_DIGITS && hash.bytes().all(|digit| digit.is_ascii_hexdigit());
        Ok(hash.filter(is_hash).filter(|hash| hash.bytes().any(|digit| digit != b'0')))
    }
}

pub async fn run(Arguments { apihost, apikey }: Arguments, config: Option<&Path>) -> Result<ExitCode> {
    let yard = installation::open_existing(Settings::load(config)?).await?;
    let old = OldServer(Connection::new(apihost.trim(), apikey.trim().to_owned(), Some(PATIENCE)).into());
    let mut comparison = Comparison::new(&yard);
    let all_users = old.call("get_users", json!({})).await?;
    ensure!(all_users.is_array(), "the old server did not list its users");
    let users = comparison.users(&all_users).await?;
    comparison.user_groups(&old.user_groups().await?).await?;
    if let Some(groups) = old.try_call("get_repo_groups", json!({})).await? {
        comparison.repo_groups(&groups).await?;
    }
    let repos = comparison.repos(&old.call("get_repos", json!({})).await?).await?;

    let mut show = progress("comparing newest changesets")?;
    for (done, (repo, record)) in repos.iter().enumerate() {
        match old.newest_changeset(&repo.name, record).await {
            Ok(theirs) => comparison.newest_changeset(repo, theirs.as_deref()).await,
            Err(error) => {
                comparison.differences.push(format!("repository `{}` cannot be compared: {error}", repo.name))
            }
        }
        show(done + 1, repos.len());
    }
    let mut show = progress("comparing permissions")?;
    for (done, name) in users.iter().enumerate() {
        let user = old.call("get_user", json!({"userid": name})).await?;
        ensure!(user["permissions"].is_object(), "the old server did not give the permissions of `{name}`");
        comparison.permissions(name, &user["permissions"]).await?;
        show(done + 1, users.len());
    }

    let lines: String = comparison.differences.iter().map(|line| line.replace(char::is_control, " ") + "\n").collect();
    let verdict = match comparison.differences.len() {
        0 => "No differences".to_owned(),
        1 => "1 difference".to_owned(),
        count => format!("{count} differences"),
    };
    let (repos, users) = (repos.len(), users.len());
    print(&format!(
        "{lines}{verdict}, in users, groups, {repos} repositories and the permissions of {users} users.\n"
    ))?;
    Ok(u8::from(!lines.is_empty()).into())
}
