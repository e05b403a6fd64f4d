//! Addresses at which an upstream can ask for a pull.

use repoyard_domain::hooks::pull_hooks;

use super::prelude::*;

pub fn methods() -> Vec<Method> {
    let admins = Users::WithRepoLevel(Level::Admin);
    vec![
        Method::change("create_pull_hook", create_pull_hook).open_to(admins, InDialects::All),
        Method::read("get_pull_hooks", get_pull_hooks).open_to(admins, InDialects::All),
        Method::change("delete_pull_hook", delete_pull_hook).open_to(admins, InDialects::All),
    ]
}

#[derive(Serialize, JsonSchema)]
struct PullHook {
    pull_hook_id: i64,
    url: String,
    /// Only from `create_pull_hook`.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// It works for as long as this user is an admin of the repository.
    owner: String,
    last_used_on: Option<Date>,
}

impl PullHook {
    fn new(call: &Call, hook: pull_hooks::PullHook) -> Self {
        let url = format!("{}{}", call.client.base_url, hook.path());
        Self { pull_hook_id: hook.id, url, secret: None, owner: hook.owner, last_used_on: hook.used_at.map(Date) }
    }
}

/// Makes an address and a secret to give to the upstream as a webhook. A request that proves the secret queues a pull.
#[derive(Deserialize, JsonSchema)]
struct CreatePullHook {
    repoid: Id,
}

async fn create_pull_hook(call: &mut Call, args: CreatePullHook) -> Outcome<Change<PullHook>> {
    let repo = call.repo(&args.repoid).await?;
    let hook = pull_hooks::create(&mut call.session, &call.actor, &repo).await?;
    let secret = Some(hook.secret(&call.app.yard.vault)?.expose().to_owned());
    Ok(Change::to_repo(repo.label(), PullHook { secret, ..PullHook::new(call, hook) }))
}

/// Lists a repository's pull hooks.
#[derive(Deserialize, JsonSchema)]
struct GetPullHooks {
    repoid: Id,
}

async fn get_pull_hooks(call: &mut Call, args: GetPullHooks) -> Outcome<Vec<PullHook>> {
    let repo = call.repo(&args.repoid).await?;
    let hooks = pull_hooks::list(&mut call.session, repo.id).await?;
    Ok(hooks.into_iter().map(|hook| PullHook::new(call, hook)).collect())
}

/// Deletes a pull hook.
#[derive(Deserialize, JsonSchema)]
struct DeletePullHook {
    repoid: Id,
    pull_hook_id: i64,
}

async fn delete_pull_hook(call: &mut Call, args: DeletePullHook) -> Outcome<Change<Done>> {
    let repo = call.repo(&args.repoid).await?;
    pull_hooks::delete(&mut call.session, repo.id, args.pull_hook_id).await?;
    Ok(Change::to_repo(repo.label(), Done::new(format!("Deleted pull hook {}", args.pull_hook_id))))
}
