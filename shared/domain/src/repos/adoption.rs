//! Compares the root with the database, and takes in what is new.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream};
use repoyard_base::clock::Time;
use repoyard_base::ids::{RepoId, UserId};
use repoyard_base::names::{self, fold};
use repoyard_base::{Error, Progress, Result, Vcs, blocking};
use repoyard_store::storage::scan::{Found, Skipped};
use repoyard_vcs::LargeStore;
use serde::{Deserialize, Serialize};

use super::contents::{self, Snapshot};
use super::placement::{Names, Subject};
use super::{borrowing, groups, large_files, trash};
use crate::access::{Grantee, Level, Scope, defaults, grants};
use crate::events::{self, Event};
use crate::jobs::{Job, Work};
use crate::{Actor, Session, Yard};

const READERS: usize = 4;

/// Brings the database in line with the root.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "rescan")]
pub struct Rescan {
    pub remove_obsolete: bool,
    pub dry_run: bool,
}

impl Work for Rescan {
    const METHOD: &str = "rescan_repos";
    type Outcome = Report;

    fn is_audited(&self, report: &Report) -> bool {
        !self.dry_run && (!report.added.is_empty() || !report.removed.is_empty())
    }

    async fn prepare_retry(&mut self, _: &mut Session, actor: &Actor, _: &Job) -> Result<()> {
        actor.require_admin()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "rescanned")]
pub struct Report {
    pub added: Vec<String>,
    pub removed: Vec<String>,
    /// In the database but not on disk, and kept.
    pub missing: Vec<String>,
    pub skipped: Vec<Skipped>,
}

impl Report {
    fn skip(&mut self, path: &str, reason: impl ToString) {
        self.skipped.push(Skipped { path: path.to_owned(), reason: reason.to_string() });
    }
}

record! {
    struct Known {
        id: RepoId = "id",
        name: String = "name",
        vcs: Vcs = "vcs",
        stamp: Option<String> = "tip_stamp",
        size: Option<i64> = "size",
    }
}

struct Newcomer {
    name: String,
    vcs: Vcs,
    description: String,
    snapshot: Snapshot,
}

/// What the disk holds, read without any lock.
pub struct Survey {
    new: Vec<Newcomer>,
    changed: Vec<(Known, Snapshot)>,
    absent: Vec<Known>,
    borrowers: Vec<String>,
    report: Report,
}

impl Survey {
    /// Unless `dry_run`, a Mercurial repository that is read for the first time gets its files from Kallithea's cache.
    pub async fn take(yard: &Yard, progress: &Progress, dry_run: bool) -> Result<Self> {
        progress.set("scanning", None);
        let mut session = yard.session();
        let known = format!("SELECT {} FROM repos WHERE state = 'ready'", Known::COLUMNS);
        let (known, scan) = tokio::try_join!(session.all::<Known>(&known, vec![]), yard.storage.scan())?;
        let mut known: HashMap<_, _> = known.into_iter().map(|repo| (repo.name.clone(), repo)).collect();
        let report = Report { skipped: scan.skipped, ..Report::default() };
        let mut survey = Self { new: vec![], changed: vec![], absent: vec![], borrowers: vec![], report };

        let storage = yard.storage.clone();
        let glimpse = move |(name, vcs): (String, Vcs)| {
            let path = storage.path(&name);
            let is_ordinary = repoyard_vcs::is_ordinary(vcs, &path);
            let borrows = !is_ordinary && !repoyard_vcs::lenders(vcs, &path).is_ok_and(|lenders| lenders.is_empty());
            // Without a stamp it is read again, and so examined.
            (repoyard_vcs::stamp(vcs, &path).ok().filter(|_| is_ordinary), borrows, name, vcs)
        };
        let mut unread = Vec::new();
        for (stamp, borrows, name, vcs) in
            blocking(move || Ok(scan.repositories.into_iter().map(glimpse).collect::<Vec<_>>())).await?
        {
            survey.borrowers.extend(borrows.then(|| name.clone()));
            match known.remove(&name) {
                Some(repo) if repo.vcs != vcs => {
                    survey.report.skip(&name, format!("it is registered as a {} repository", repo.vcs.as_str()))
                }
                Some(repo) if stamp.is_some() && repo.stamp == stamp && repo.size.is_some() => {}
                repo => unread.push((name, vcs, repo)),
            }
        }
        survey.absent = known.into_values().collect();

        let total = unread.len();
        let read = |(name, vcs, repo): (String, Vcs, Option<Known>)| async move {
            let backend = yard.tools.open(vcs, yard.storage.path(&name));
            let description = if repo.is_none() { backend.description().await } else { None };
            let examine = async {
                backend.check().await?;
                if vcs == Vcs::Hg && !dry_run && repo.as_ref().is_none_or(|repo| repo.size.is_none()) {
                    large_files::link_from_cache(&*backend, &LargeStore::of_kallithea(yard.storage.root()), false)
                        .await?;
                }
                Snapshot::take(&*backend).await
            };
            (examine.await, description, name, vcs, repo)
        };
        let mut results = stream::iter(unread).map(read).buffered(READERS).enumerate();
        while let Some((done, (snapshot, description, name, vcs, repo))) = results.next().await {
            progress.set("reading repositories", Some((100 * done / total) as i64));
            match (snapshot, repo) {
                (Err(error), _) => survey.report.skip(&name, format!("it cannot be read: {error}")),
                (Ok(snapshot), Some(repo)) => survey.changed.push((repo, snapshot)),
                (Ok(snapshot), None) => {
                    let description = description.unwrap_or_else(|| format!("{name} repository"));
                    survey.new.push(Newcomer { name, vcs, description, snapshot });
                }
            }
        }
        Ok(survey)
    }

    /// Checks each finding again in a transaction on the site, and acts on it unless `dry_run`.
    pub async fn apply(
        mut self,
        session: &mut Session,
        owner: UserId,
        remove_obsolete: bool,
        dry_run: bool,
    ) -> Result<Report> {
        session.begin().await?;
        session.yard.storage.check().await?;
        let missing = self.confirm_missing(session).await?;
        let missing_names = missing.iter().map(|repo| repo.name.clone()).collect();
        *(if remove_obsolete { &mut self.report.removed } else { &mut self.report.missing }) = missing_names;
        let gone: Vec<_> = missing.iter().filter(|_| remove_obsolete).collect();
        let (new, new_groups) = self.admit(session, &gone).await?;
        self.report.added = new.iter().map(|repo| repo.name.clone()).collect();
        self.report.skipped.sort();
        if dry_run {
            return Ok(self.report);
        }
        session.record("UPDATE installation SET older_than_root = 0 WHERE older_than_root = 1", vec![]).await?;
        if !gone.is_empty() {
            trash::forget(session, &gone.iter().map(|repo| repo.id).collect::<Vec<_>>(), None).await?;
        }
        if !new.is_empty() {
            insert(session, owner, new, new_groups).await?;
        }
        borrowing::note_borrowers(session, &self.borrowers).await?;
        for (repo, snapshot) in self.changed {
            contents::store_unless_overtaken(session, repo.id, repo.stamp.as_deref(), snapshot).await?;
        }
        Ok(self.report)
    }

    /// A repository is missing only if the place where it should be can be read and is empty.
    async fn confirm_missing(&mut self, session: &mut Session) -> Result<Vec<Known>> {
        let mut missing = Vec::new();
        if self.absent.is_empty() {
            return Ok(missing);
        }
        let ready: HashSet<(RepoId, String)> =
            session.all("SELECT id, name FROM repos WHERE state = 'ready'", vec![]).await?.into_iter().collect();
        let unseen: HashSet<_> = self.report.skipped.iter().map(|skipped| skipped.path.clone()).collect();
        for repo in std::mem::take(&mut self.absent) {
            let is_unseen = names::ancestors(&repo.name).chain([repo.name.as_str()]).any(|path| unseen.contains(path));
            if is_unseen || !ready.contains(&(repo.id, repo.name.clone())) {
                continue;
            }
            match session.inspect(&repo.name).await {
                Ok(Found::Nothing) => missing.push(repo),
                Ok(Found::Repository(_)) => {}
                Ok(_) => self.report.skip(&repo.name, "it is registered, but what lies there is not a repository"),
                Err(error @ (Error::Io { .. } | Error::Stuck(_))) => self.report.skip(&repo.name, error),
                Err(error) => return Err(error),
            }
        }
        missing.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(missing)
    }

    /// The newcomers that can be registered once `gone` are removed, and the groups that they need.
    async fn admit(&mut self, session: &mut Session, gone: &[&Known]) -> Result<(Vec<Newcomer>, Vec<String>)> {
        let mut admitted = Vec::new();
        let mut new_groups = Vec::new();
        if self.new.is_empty() {
            return Ok((admitted, new_groups));
        }
        let mut known = Names::all(session).await?;
        gone.iter().for_each(|repo| known.release(&repo.name));
        for repo in std::mem::take(&mut self.new) {
            // It was created or renamed through the API since the survey.
            if known.has_repo(&repo.name) {
                continue;
            }
            match session.inspect(&repo.name).await {
                Ok(Found::Repository(_)) => {}
                // It has gone since, or is being moved.
                Ok(_) | Err(Error::Io { .. } | Error::Stuck(_)) => continue,
                Err(error) => return Err(error),
            }
            let destination = known.locate(&repo.name);
            let verdict = known
                .check_spelling(&repo.name, None)
                .map_err(|cause| format!("its name is not allowed: {cause}"))
                .and_then(|()| known.require_free(&repo.name, Subject::Repo(None)).map_err(|clash| clash.to_string()));
            match verdict {
                Err(reason) => self.report.skip(&repo.name, reason),
                Ok(()) if destination.name != repo.name => {
                    self.report.skip(&repo.name, "its folder's name clashes with a group's in another letter case")
                }
                Ok(()) => {
                    destination.missing.iter().for_each(|group| known.reserve(Subject::Group(None), group));
                    known.reserve(Subject::Repo(None), &repo.name);
                    new_groups.extend(destination.missing);
                    admitted.push(repo);
                }
            }
        }
        Ok((admitted, new_groups))
    }
}

async fn insert(session: &mut Session, owner: UserId, repos: Vec<Newcomer>, new_groups: Vec<String>) -> Result<()> {
    let mut group_ids: HashMap<String, _> =
        session.all("SELECT name, id FROM repo_groups", vec![]).await?.into_iter().collect();
    for name in new_groups {
        let parent = names::parent(&name).and_then(|parent| group_ids.get(parent).copied());
        let id = groups::insert(session, &name, parent, owner).await?;
        group_ids.insert(name, id);
    }
    let last: i64 = session.one("SELECT COALESCE(MAX(id), 0) FROM repos", vec![]).await?;
    let private = defaults::is_private(session).await?;
    let row = |Newcomer { name, vcs, description, snapshot }| {
        let group = names::parent(&name).and_then(|parent| group_ids.get(parent));
        let Snapshot { size, needs_repack, .. } = snapshot;
        let due = needs_repack.then(Time::now);
        let (tip, stamp) = snapshot.into_columns()?;
        Ok(params![
            name,
            fold(&name),
            "ready",
            vcs,
            group,
            owner,
            description,
            private,
            tip,
            stamp,
            size,
            due,
            Time::now()
        ])
    };
    let rows = repos.into_iter().map(row).collect::<Result<_>>()?;
    session
        .insert_many(
            "repos (name, name_key, state, vcs, group_id, owner_id, description, private, tip, tip_stamp, size, upkeep_due_at, \
             created_at)",
            rows,
        )
        .await?;
    session
        .change("INSERT INTO followers (repo_id, user_id) SELECT id, owner_id FROM repos WHERE id > $1", params![last])
        .await?;
    let ids = session.all("SELECT id FROM repos WHERE id > $1", params![last]).await?;
    events::record_each(session, ids.iter().map(|id| (RepoId(*id), Event::repo("created"))).collect()).await?;
    let level = if private { Level::None } else { defaults::level(session, Scope::Repo).await? };
    grants::set(session, Scope::Repo, &ids, Grantee::User(UserId::DEFAULT), Some(level)).await
}
