//! What the old server did and Repoyard will not, each with what replaces it.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use repoyard_base::{Error, Result};
use repoyard_vcs::upstream::Upstream;

use super::Import;
use super::repositories::OldRepo;

const LOOKUPS_AT_ONCE: usize = 16;
const BUILT_IN_HOOKS: [&str; 3] =
    ["python:kallithea.lib.hooks.", "python:rhodecode.lib.hooks.", "python:kallithea.bin.vcs_hooks."];
const UPDATE_HOOKS: [&str; 2] = ["changegroup.update", "changegroup.kallithea_update"];
/// What it is, its table with any condition, and what to do instead.
const LEFT_BEHIND: [(&str, &str, &str, &str); 7] = [
    ("pull requests", "pull_requests", "", "their branches stay, and a repository's Compare page shows their changes"),
    ("comments", "changeset_comments", "", "keep the old database to look them up"),
    ("review statuses", "changeset_statuses", "", "a branch rule with `admins_only` can guard a branch"),
    ("gists", "gists", "", "they stay in the root's .rc_gist_store; push those that matter to a repository"),
    ("journal entries", "user_logs", "", "the audit log starts now"),
    ("extra repository fields", "repositories_fields", "", "put what matters into the description"),
    ("followed users", "user_followings", "WHERE follows_user_id IS NOT NULL", "repositories can be followed"),
];

pub struct LeftBehind {
    pub what: &'static str,
    pub count: usize,
    pub instead: &'static str,
}

/// `place` says where it stands. Its command is not shown, since that may hold a secret.
pub(super) fn hook_note(name: &str, place: &str) -> String {
    let kind = name.split('.').next().unwrap_or(name);
    let can_refuse = kind.starts_with("pre") || kind == "update";
    let instead =
        if can_refuse { "a branch rule can refuse pushes" } else { "a webhook or a push mirror can follow a push" };
    format!("the hook `{name}` {place} no longer runs; {instead} (docs/hooks.md)")
}

impl Import {
    pub(super) async fn note_losses(&mut self) -> Result<()> {
        for (what, table, condition, instead) in LEFT_BEHIND {
            let count = self.source.count(table, condition).await?;
            self.report.left_behind.push(LeftBehind { what, count, instead });
        }
        for (name, command) in self.source.ui("hooks").await? {
            if UPDATE_HOOKS.contains(&name.as_str()) {
                let note = "working copies in the root are no longer updated after a push; a webhook can have another copy pull";
                self.report.notes.push(note.to_owned());
            } else if command.trim() != "python:" && !BUILT_IN_HOOKS.iter().any(|start| command.starts_with(start)) {
                self.report.notes.push(hook_note(&name, "in the database"));
            }
        }
        for (name, _) in self.source.ui("extensions").await?.into_iter().filter(|(name, _)| name != "largefiles") {
            self.report.notes.push(format!("Mercurial's extension `{name}` is no longer loaded"));
        }
        for option in ["enable_downloads", "enable_statistics", "enable_locking"] {
            if self.source.is_on(&format!("default_repo_{option}")) {
                self.report
                    .notes
                    .push(format!("new repositories no longer start with `{option}`; give it when creating one"));
            }
        }
        if self.source.setting("default_repo_type") == "git" {
            self.report
                .notes
                .push("create_repo without `repo_type` makes a Mercurial repository now, not a Git one".to_owned());
        }
        self.note_losses_of_ini().await;
        Ok(())
    }

    async fn note_losses_of_ini(&mut self) {
        let Some(ini) = &self.source.ini else { return };
        for name in ["rcextensions", "extensions.py"] {
            let path = ini.folder.join(name);
            if tokio::fs::try_exists(&path).await.unwrap_or(false) {
                self.report
                    .notes
                    .push(format!("the code in {} no longer runs; webhooks report the same events", path.display()));
            }
        }
        if let Some(views) = ini.get("api_access_controllers_whitelist") {
            self.report.notes.push(format!(
                "to let `?api_key=` open the same views, set `api_access_controllers_whitelist`; it was {views}"
            ));
        }
    }

    /// Resolves each host once, since an inside name shows only so.
    pub(super) async fn note_barred_upstreams(&mut self, repos: &[OldRepo]) {
        let mirrors = repos.iter().filter_map(|repo| Some((repo.name.clone(), repo.upstream()?.ok()?)));
        let yard = self.target.yard.clone();
        let mut by_host = BTreeMap::<_, (Upstream, Vec<String>)>::new();
        for (repo, upstream) in mirrors.filter(|(_, upstream)| !yard.settings.upstream_allow.names(upstream.host())) {
            by_host.entry(upstream.host().to_owned()).or_insert((upstream, Vec::new())).1.push(repo);
        }
        let network = yard.tools.network();
        let check = |(upstream, repos)| async move { (network.check(upstream).await.err(), repos) };
        let mut checks = stream::iter(by_host.into_values()).map(check).buffered(LOOKUPS_AT_ONCE);
        while let Some((error, repos)) = checks.next().await {
            let cause = match error {
                None => continue,
                Some(Error::Invalid { cause, .. }) => cause,
                Some(error) => format!("{error}; if it is an inside one, it needs `upstream_allow`"),
            };
            self.report.notes.extend(repos.iter().map(|repo| format!("repository `{repo}` cannot pull yet: {cause}")));
        }
    }
}
