//! Repository groups, repositories and followers.

use std::collections::{HashMap, HashSet};

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Result, Vcs};
use repoyard_vcs::Revision;
use repoyard_vcs::upstream::Upstream;

use super::source::Stamp;
use super::{Import, require_distinct};
use crate::repos::chores::{self, CountStats};
use crate::repos::contents::Snapshot;

record! {
    pub(super) struct OldRepo {
        id: i64 = "repo_id",
        pub name: String = "repo_name",
        clone_uri: Option<String> = "NULLIF(clone_uri, '')",
        pub vcs: Vcs = "repo_type",
        owner: i64 = "user_id",
        private: bool = "CASE WHEN private THEN 1 ELSE 0 END",
        statistics: bool = "CASE WHEN statistics THEN 1 ELSE 0 END",
        downloads: bool = "CASE WHEN downloads THEN 1 ELSE 0 END",
        description: String = "COALESCE(description, '')",
        created: Option<Stamp> = "CAST(created_on AS TEXT)",
        locking: bool = "{locking}",
        /// `USER_ID:SECONDS`, or empty.
        lock: String = "{lock}",
        landing_rev: String = "COALESCE(landing_revision, '')",
        parent: Option<i64> = "fork_id",
    }
}

record! {
    struct OldGroup {
        id: i64 = "group_id",
        name: String = "group_name",
        description: String = "COALESCE(group_description, '')",
        owner: i64 = "{owner}",
        created: Option<Stamp> = "{created}",
    }
}

impl OldRepo {
    pub fn upstream(&self) -> Option<Result<Upstream>> {
        self.clone_uri.as_ref().map(|typed| Upstream::parse(typed, self.vcs))
    }
}

impl Import {
    pub(super) async fn old_repositories(&mut self) -> Result<Vec<OldRepo>> {
        let repos: Vec<OldRepo> =
            self.source.all(&format!("SELECT {} FROM repositories ORDER BY repo_id", OldRepo::COLUMNS)).await?;
        repos.iter().try_for_each(|repo| self.check_name(&repo.name))?;
        Ok(repos)
    }

    /// The old servers adopt names that Repoyard would not create. They are kept, as long as they stay inside the root.
    fn check_name(&mut self, name: &str) -> Result<()> {
        if name.split('/').any(|part| ["", ".", ".."].contains(&part)) || name.starts_with(".repoyard") {
            return Err(Error::Setup(format!(
                "`{name}` is not a path inside the repository root; rename it on the old server first"
            )));
        }
        self.report.notes.extend(
            names::check_new_parts(name, |path| path != name)
                .err()
                .map(|cause| format!("`{name}` keeps its name, though a new one could not be called so: {cause}")),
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
                    "`{name}` lies in `{parent}`, which is not a repository group; run a rescan on the old server first"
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
                Stamp::or_now(created),
                Stamp::or_now(created)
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
        let mut locks = 0;
        let mut counted = Vec::new();
        for (repo, snapshot) in repos {
            let upstream = self.upstream_of(&repo);
            let (holder, locked_at) = self.lock_of(&repo).unzip();
            let sealed = upstream
                .as_ref()
                .map(|upstream| self.target.yard.vault.seal(upstream.secret().expose()))
                .transpose()?;
            mirrors += usize::from(upstream.is_some());
            locks += usize::from(holder.is_some());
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
                repo.locking,
                holder,
                locked_at,
                Stamp::or_now(&repo.created)
            ]);
        }
        let columns = "name, name_key, state, vcs, group_id, owner_id, description, private, landing_rev, enable_downloads, \
            enable_statistics, upstream_masked, upstream_sealed, tip, tip_stamp, enable_locking, locked_by, locked_at, \
            created_at";
        self.bring_with_ids("repositories", "repos", columns, rows).await?;
        self.target.record("UPDATE repos SET may_borrow = 1", vec![]).await?;
        self.report.brought.extend([("forks among them", forks.len()), ("clone URIs", mirrors), ("locks", locks)]);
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

    fn upstream_of(&mut self, repo: &OldRepo) -> Option<Upstream> {
        let parsed = repo.upstream()?;
        parsed
            .inspect_err(|error| {
                self.report.notes.push(format!("repository `{}` loses its clone URI: {error}", repo.name))
            })
            .ok()
    }

    fn lock_of(&self, repo: &OldRepo) -> Option<(UserId, Time)> {
        let (user, seconds) = repo.lock.split_once(':')?;
        let holder = self.source.user(user.parse().ok()?).filter(|user| *user != UserId::DEFAULT)?;
        Some((holder, Time((seconds.parse::<f64>().ok()? * 1000.0).round() as i64)))
    }
}
