//! Repository groups, repositories and followers. The repositories on disk are only read.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Result, Vcs};
use repoyard_store::storage::scan::Found;
use repoyard_vcs::upstream::Upstream;
use repoyard_vcs::{LargeStore, Revision};

use super::source::Stamp;
use super::{Import, require_distinct};
use crate::repos::chores::{self, CountStats};
use crate::repos::contents::Snapshot;
use crate::repos::large_files;

record! {
    pub(super) struct OldRepo {
        id: i64 = "repo_id",
        name: String = "repo_name",
        clone_uri: Option<String> = "NULLIF(clone_uri, '')",
        vcs: Vcs = "repo_type",
        owner: i64 = "user_id",
        private: bool = "CASE WHEN private THEN 1 ELSE 0 END",
        statistics: bool = "CASE WHEN statistics THEN 1 ELSE 0 END",
        downloads: bool = "CASE WHEN downloads THEN 1 ELSE 0 END",
        description: String = "COALESCE(description, '')",
        created: Stamp = "CAST(created_on AS TEXT)",
        landing_rev: String = "COALESCE(landing_revision, '')",
        parent: Option<i64> = "fork_id",
    }
}

record! {
    struct OldGroup {
        id: i64 = "group_id",
        name: String = "group_name",
        description: String = "COALESCE(group_description, '')",
        owner: i64 = "user_id",
        created: Stamp = "CAST(created_on AS TEXT)",
    }
}

impl Import {
    pub(super) async fn read_repositories(
        &mut self,
        mut on_progress: impl FnMut(usize, usize),
    ) -> Result<Vec<(OldRepo, Option<Snapshot>)>> {
        let repos: Vec<OldRepo> =
            self.source.all(&format!("SELECT {} FROM repositories ORDER BY repo_id", OldRepo::COLUMNS)).await?;
        let yard = self.target.yard.clone();
        let total = repos.len();
        let mut read = Vec::new();
        let mut found = 0;
        for repo in repos {
            self.check_name(&repo.name)?;
            let snapshot = match yard.storage.inspect(&repo.name).await {
                Ok(Found::Repository(vcs)) if vcs == repo.vcs => {
                    found += 1;
                    let backend = yard.tools.open(vcs, yard.storage.path(&repo.name));
                    Snapshot::of_stranger(&*backend).await.map_err(|error| error.to_string())
                }
                Ok(Found::GitWorkingCopy) => Err("it is a Git working copy, and must be made bare".to_owned()),
                Ok(_) => Err("it is not in the repository root".to_owned()),
                Err(error) => Err(error.to_string()),
            };
            self.report.notes.extend(
                snapshot.as_ref().err().map(|cause| format!("repository `{}` is registered, but {cause}", repo.name)),
            );
            read.push((repo, snapshot.ok()));
            on_progress(read.len(), total);
        }
        if total > 0 && found == 0 {
            let old_root: Vec<String> =
                self.source.all("SELECT ui_value FROM ui WHERE ui_section = 'paths' AND ui_key = '/'").await?;
            let ours = yard.storage.root().display();
            let theirs = old_root.concat();
            return Err(Error::Setup(format!(
                "none of the repositories is under `repo_root` ({ours}); Kallithea kept them in {theirs}"
            )));
        }
        Ok(read)
    }

    /// Kallithea's forks have their large files only in a cache that all repositories share.
    pub(super) async fn link_large_files(
        &mut self,
        repos: &[(OldRepo, Option<Snapshot>)],
        dry_run: bool,
    ) -> Result<()> {
        let yard = self.target.yard.clone();
        let setting =
            "SELECT ui_value FROM ui WHERE ui_section = 'largefiles' AND ui_key = 'usercache' AND ui_value <> ''";
        let named = self.source.all::<String>(setting).await?.pop().map(PathBuf::from);
        let mut cache = LargeStore::of_kallithea(yard.storage.root());
        if let Some(folder) = named
            && !cache.is_used().await?
        {
            cache = LargeStore::in_folder(folder);
        }
        for (repo, _) in repos.iter().filter(|(repo, snapshot)| repo.vcs == Vcs::Hg && snapshot.is_some()) {
            let backend = yard.tools.open(repo.vcs, yard.storage.path(&repo.name));
            let note = match large_files::link_from_cache(&*backend, &cache, dry_run).await {
                Ok(0) => continue,
                Ok(lost) => format!("lacks {lost} of its large files, which Kallithea's cache does not have either"),
                Err(error) => format!("did not get its large files from Kallithea's cache: {error}"),
            };
            self.report.notes.push(format!("repository `{}` {note}", repo.name));
        }
        Ok(())
    }

    /// Kallithea adopts names that Repoyard would not create. They are kept, as long as they stay inside the root.
    fn check_name(&mut self, name: &str) -> Result<()> {
        if name.split('/').any(|part| ["", ".", ".."].contains(&part)) || name.starts_with(".repoyard") {
            return Err(Error::Setup(format!(
                "`{name}` is not a path inside the repository root; rename it in Kallithea first"
            )));
        }
        self.report.notes.extend(
            names::check_path(name)
                .err()
                .map(|cause| format!("`{name}` keeps its name, but consider renaming it: {cause}")),
        );
        Ok(())
    }

    pub(super) async fn bring_repositories(&mut self, repos: Vec<(OldRepo, Option<Snapshot>)>) -> Result<()> {
        let groups: Vec<OldGroup> = self.source.all(&format!("SELECT {} FROM \"groups\"", OldGroup::COLUMNS)).await?;
        require_distinct(
            "repositories or groups",
            groups.iter().map(|group| group.name.as_str()).chain(repos.iter().map(|(repo, _)| repo.name.as_str())),
        )?;
        // The path decides what lies in which group, as it does on disk.
        let group_ids: HashMap<_, _> = groups.iter().map(|group| (group.name.as_str(), group.id)).collect();
        let group_of = |name: &str| {
            let missing = |parent| {
                Error::Setup(format!(
                    "`{name}` lies in `{parent}`, which is not a repository group; run a rescan in Kallithea first"
                ))
            };
            names::parent(name).map(|parent| group_ids.get(parent).copied().ok_or_else(|| missing(parent))).transpose()
        };

        let mut rows = Vec::new();
        let mut parents = Vec::new();
        for OldGroup { id, name, description, owner, created } in &groups {
            self.check_name(name)?;
            parents.extend(group_of(name)?.map(|parent| (*id, parent)));
            rows.push(params![
                id,
                name,
                fold(name),
                description,
                self.source.owner(*owner, name)?,
                created.0,
                created.0
            ]);
        }
        self.bring_with_ids(
            "repository groups",
            "repo_groups",
            "name, name_key, description, owner_id, created_at, updated_at",
            rows,
        )
        .await?;
        self.target.link_parents("repo_groups", parents).await?;

        let ids: HashSet<_> = repos.iter().map(|(repo, _)| repo.id).collect();
        let forks: Vec<_> = repos
            .iter()
            .filter_map(|(repo, _)| Some((repo.id, repo.parent.filter(|parent| ids.contains(parent))?)))
            .collect();
        let mut rows = Vec::new();
        let mut mirrors = 0;
        let mut counted = Vec::new();
        for (repo, snapshot) in repos {
            let upstream = self.upstream_of(&repo).await;
            let sealed = upstream
                .as_ref()
                .map(|upstream| self.target.yard.vault.seal(upstream.secret().expose()))
                .transpose()?;
            mirrors += usize::from(upstream.is_some());
            counted.extend((repo.statistics && snapshot.is_some()).then_some(repoyard_base::ids::RepoId(repo.id)));
            let (tip, stamp) = snapshot.map(Snapshot::into_columns).transpose()?.unzip();
            let OldRepo { id, name, vcs, description, private, downloads, statistics, .. } = &repo;
            let owner = self.source.owner(repo.owner, name)?;
            let landing = Revision::normal_landing(&repo.landing_rev).or_else(|_| Revision::normal_landing("tip"))?;
            let masked = upstream.map(|upstream| upstream.to_string());
            rows.push(params![
                id,
                name,
                fold(name),
                "ready",
                vcs,
                group_of(name)?,
                owner,
                description,
                private,
                landing,
                downloads,
                statistics,
                masked,
                sealed,
                tip.flatten(),
                stamp,
                repo.created.0
            ]);
        }
        let columns = "name, name_key, state, vcs, group_id, owner_id, description, private, landing_rev, enable_downloads, \
            enable_statistics, upstream_masked, upstream_sealed, tip, tip_stamp, created_at";
        self.bring_with_ids("repositories", "repos", columns, rows).await?;
        self.target.record("UPDATE repos SET may_borrow = 1", vec![]).await?;
        self.report.brought.extend([("forks among them", forks.len()), ("clone URIs", mirrors)]);
        self.target.link_parents("repos", forks).await?;
        for repo in crate::repos::by_ids(&mut self.target, &crate::Actor::system(), counted).await? {
            chores::request(&mut self.target, CountStats {}, &repo).await?;
        }

        let followers = "SELECT DISTINCT follows_repository_id, user_id FROM user_followings WHERE follows_repository_id IS NOT NULL";
        let followers =
            self.source.all::<(i64, i64)>(followers).await?.into_iter().filter(|(repo, _)| ids.contains(repo));
        let rows = followers.filter_map(|(repo, user)| Some(params![repo, self.source.user(user)?])).collect();
        self.bring("followers", "followers (repo_id, user_id)", rows).await
    }

    async fn upstream_of(&mut self, repo: &OldRepo) -> Option<Upstream> {
        let parsed = Upstream::parse(repo.clone_uri.as_ref()?, repo.vcs);
        let note = match &parsed {
            Err(error) => Some(format!("repository `{}` loses its clone URI: {error}", repo.name)),
            Ok(upstream) => upstream
                .plain_refusal(&self.target.yard.settings.upstream_allow)
                .map(|cause| format!("repository `{}` cannot pull yet: {cause}", repo.name)),
        };
        self.report.notes.extend(note);
        parsed.ok()
    }
}
