//! The server and its audit log.

use repoyard_base::{VERSION, Vcs};
use repoyard_domain::audit::{self, Filter};
use serde_json::Value;

use super::prelude::*;

/// The release whose API Repoyard offers, for scripts that check it.
const KALLITHEA_VERSION: &str = "0.7.0";

pub fn methods() -> Vec<Method> {
    vec![Method::read("get_server_info", get_server_info), Method::read("get_audit_log", get_audit_log)]
}

/// Shows versions and the dialect.
#[derive(Deserialize, JsonSchema)]
struct GetServerInfo {}

#[derive(Serialize, JsonSchema)]
struct ServerInfo {
    repoyard_version: &'static str,
    dialect: &'static str,
    platform: String,
    /// Null if the program is missing.
    git_path: Option<String>,
    git_version: Option<String>,
    hg_path: Option<String>,
    hg_version: Option<String>,
    /// The key with which the server pulls from `ssh` upstreams, as a line for `authorized_keys`.
    ssh_public_key: String,
    /// Pairs of name and version.
    modules: Vec<[String; 2]>,
    /// The Kallithea whose API this is.
    kallithea_version: &'static str,
    /// Always `none`: the server is not a Python program.
    py_version: &'static str,
}

async fn get_server_info(call: &mut Call, _: GetServerInfo) -> Outcome<ServerInfo> {
    let describe = async |vcs| {
        call.app
            .yard
            .tools
            .program(vcs)
            .await
            .ok()
            .map(|found| (found.path.display().to_string(), found.version))
            .unzip()
    };
    let (git_path, git_version) = describe(Vcs::Git).await;
    let (hg_path, hg_version) = describe(Vcs::Hg).await;
    let modules =
        [("Repoyard", Some(VERSION.to_owned())), ("git", git_version.clone()), ("mercurial", hg_version.clone())];
    Ok(ServerInfo {
        repoyard_version: VERSION,
        dialect: call.dialect.name,
        platform: format!("{}-{}", std::env::consts::OS, std::env::consts::ARCH),
        modules: modules.into_iter().filter_map(|(name, version)| Some([name.to_owned(), version?])).collect(),
        ssh_public_key: call.app.yard.tools.network().ssh_public_key(),
        git_path,
        git_version,
        hg_path,
        hg_version,
        kallithea_version: KALLITHEA_VERSION,
        py_version: "none",
    })
}

/// Lists changes and pushes, newest first.
#[derive(Deserialize, JsonSchema)]
struct GetAuditLog {
    /// Only what this user did.
    userid: Option<Id>,
    /// Only what concerns this repository.
    repoid: Option<Id>,
    /// A method's name, or `push`, `job_succeeded`, `sign_in`, `transfer_repo_group`, `admin_key` or `import`.
    action: Option<String>,
    /// The default is 100.
    #[schemars(range(min = 1, max = 10_000))]
    limit: Option<u32>,
    /// For the next page, the `id` of the last entry of this one.
    before: Option<i64>,
}

#[derive(Serialize, JsonSchema)]
struct AuditEntry {
    id: i64,
    created_on: Date,
    /// Null for the server itself and for local commands.
    user: Option<String>,
    ip: Option<String>,
    action: String,
    repo: Option<String>,
    /// The call's arguments without secrets, a push's refs, or a job's outcome.
    details: Value,
}

async fn get_audit_log(call: &mut Call, args: GetAuditLog) -> Outcome<Vec<AuditEntry>> {
    let mut filter = Filter {
        action: args.action.map(|action| action.trim().to_lowercase()),
        before: args.before,
        limit: args.limit.unwrap_or(100),
        ..Filter::default()
    };
    if let Some(user) = &args.userid {
        filter.user = Some(call.user(user).await?.id);
    }
    if let Some(repo) = &args.repoid {
        filter.repo = Some(call.repo(repo).await?.id);
    }
    let show = |entry: audit::Entry| AuditEntry {
        id: entry.id,
        created_on: Date(entry.created_at),
        user: entry.user,
        ip: entry.ip,
        action: entry.action,
        repo: entry.repo,
        details: entry.details.0,
    };
    Ok(audit::list(&mut call.session, filter).await?.into_iter().map(show).collect())
}
