//! Examines an installation, and says how to mend what is wrong.

use std::time::Duration;

use repoyard_base::ids::{RepoId, UserId};
use repoyard_base::{Error, Progress, Result, Vcs};
use repoyard_store::db::Engine;
use repoyard_store::storage::Sharing;

use super::age;
use crate::directory::Directory;
use crate::jobs::overview::Overview;
use crate::jobs::workers::{self, Worker};
use crate::repos::adoption::Survey;
use crate::{Actor, Yard, repos};

/// The first Git with `http.curloptResolve`, which ties a pull to the address that was checked.
const OLDEST_GIT: (u32, u32) = (2, 37);
const OLDEST_HG: (u32, u32) = (6, 0);
const NAMES_SHOWN: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Good,
    Warning,
    Problem,
}

pub struct Finding {
    pub verdict: Verdict,
    pub subject: &'static str,
    pub message: String,
    pub remedy: Option<&'static str>,
}

#[derive(Default)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn add(
        &mut self,
        verdict: Verdict,
        subject: &'static str,
        message: impl ToString,
        remedy: Option<&'static str>,
    ) {
        self.0.push(Finding { verdict, subject, message: message.to_string(), remedy });
    }

    pub fn problem(&mut self, subject: &'static str, error: &Error, remedy: &'static str) {
        self.add(Verdict::Problem, subject, error.detailed(), Some(remedy));
    }

    /// Notes a check's result, and returns whether it was good.
    fn check(&mut self, subject: &'static str, result: Result<String>, remedy: &'static str) -> bool {
        match &result {
            Ok(message) => self.add(Verdict::Good, subject, message, None),
            Err(error) => self.problem(subject, error, remedy),
        }
        result.is_ok()
    }

    fn list(&mut self, verdict: Verdict, subject: &'static str, what: &str, names: Vec<String>, remedy: &'static str) {
        if !names.is_empty() {
            let more = if names.len() > NAMES_SHOWN {
                format!("; and {} more", names.len() - NAMES_SHOWN)
            } else {
                String::new()
            };
            self.add(
                verdict,
                subject,
                format!("{what}: {}{more}", names[..names.len().min(NAMES_SHOWN)].join("; ")),
                Some(remedy),
            );
        }
    }

    pub async fn examine(&mut self, yard: &Yard) -> Result<()> {
        self.check("database", database(yard).await, "Restore the database from a backup.");
        let queue = if yard.settings.redis_url.is_some() {
            "Redis takes messages"
        } else {
            "in the process, since `redis_url` is not set"
        };
        self.check(
            "queue",
            yard.queue.check().await.map(|()| queue.to_owned()),
            "Start Redis, give it memory and rights, or correct `redis_url`. Jobs start up to two seconds late until then.",
        );
        self.check("git", program(yard, Vcs::Git, OLDEST_GIT).await, "Install Git 2.37 or later: apt-get install git");
        match program(yard, Vcs::Hg, OLDEST_HG).await {
            Ok(found) => match yard.tools.helper_failure().await {
                None => self.add(Verdict::Good, "hg", found, None),
                Some(cause) => {
                    let message = format!("{found} works, but slowly, since its helper does not: {cause}");
                    self.add(Verdict::Warning, "hg", message, Some("Mercurial 6.0 to 7.2 are known to work with it."));
                }
            },
            Err(error) => {
                let is_needed =
                    yard.session().exists("SELECT 1 FROM repos WHERE vcs = 'hg' AND state = 'ready'", vec![]).await?;
                let verdict = if is_needed { Verdict::Problem } else { Verdict::Warning };
                self.add(verdict, "hg", error, Some("For Mercurial repositories: apt-get install mercurial"));
            }
        }
        let key = yard.tools.network().ssh_public_key();
        self.add(Verdict::Good, "ssh", format!("upstreams are offered the key {key}"), None);
        if let Some(ldap) = &yard.settings.ldap {
            self.ask_directory(Directory(ldap)).await;
        }
        if self.check("root", root(yard).await, "Mount the disk or correct `repo_root`, and let this user write to it.")
        {
            age::examine(yard).await?;
            if age::is_older_than_root(&mut yard.session()).await? {
                self.add(Verdict::Problem, "database", age::WARNING, Some(age::REMEDY));
            }
            self.compare(yard).await?;
        }

        let mut session = yard.session();
        match Overview::take(&mut session).await? {
            queue if queue.is_stranded() => {
                self.add(
                    Verdict::Warning,
                    "workers",
                    format!("{} jobs wait, and no worker is alive", queue.waiting),
                    Some("Start repoyard-worker, or repoyard serve."),
                );
            }
            queue => self.add(
                Verdict::Good,
                "workers",
                format!("{} alive, {} jobs waiting", queue.workers, queue.waiting),
                None,
            ),
        }
        let describe = |worker: Worker| Some(format!("{} ({})", worker.name, worker.problem?));
        let sick = workers::alive(&mut session).await?.into_iter().filter_map(describe).collect();
        self.list(
            Verdict::Problem,
            "workers",
            "these leave jobs to others",
            sick,
            "Mend their machines. They go on by themselves.",
        );
        let failing =
            repos::failing_mirrors(&mut session, &Actor::system()).await?.into_iter().map(|repo| repo.name).collect();
        self.list(
            Verdict::Warning,
            "mirrors",
            "their last pull failed",
            failing,
            "See `mirror.last_error` in get_repo.",
        );
        Ok(())
    }

    async fn ask_directory(&mut self, directory: Directory<'_>) {
        const REMEDY: &str = "Start the directory, or correct the `ldap_` settings; see docs/sign-in.md.";
        for server in &directory.0.servers {
            match directory.examine(server).await {
                Ok(found) => self.add(Verdict::Good, "ldap", format!("{}: {found}", server.url), None),
                Err(cause) => self.add(Verdict::Problem, "ldap", format!("{}: {cause}", server.url), Some(REMEDY)),
            }
        }
    }

    async fn compare(&mut self, yard: &Yard) -> Result<()> {
        let survey = Survey::take(yard, &Progress::default(), true).await?;
        let mut session = yard.session();
        let before = self.0.len();
        let report = survey.apply(&mut session, UserId::SYSTEM, false, true).await?;
        let registered: Vec<String> = session.all("SELECT name FROM repos WHERE state = 'ready'", vec![]).await?;
        session.roll_back().await;
        let (broken, foreign): (Vec<_>, Vec<_>) =
            report.skipped.into_iter().partition(|skipped| registered.contains(&skipped.path));
        let describe = |skipped: Vec<repoyard_store::storage::scan::Skipped>| {
            skipped.iter().map(|one| format!("{} ({})", one.path, one.reason)).collect()
        };
        let missing = "Put their folders back, or call rescan_repos with remove_obsolete.";
        self.list(Verdict::Problem, "repositories", "in the database but not on disk", report.missing, missing);
        self.list(
            Verdict::Problem,
            "repositories",
            "damaged",
            describe(broken),
            "Restore their folders from a backup, or call delete_repo.",
        );
        self.list(
            Verdict::Warning,
            "repositories",
            "on disk but not in the database",
            report.added,
            "Call rescan_repos to register them.",
        );
        self.list(
            Verdict::Warning,
            "repositories",
            "passed over",
            describe(foreign),
            "Move them out of the root, or mend what is named.",
        );
        if self.0.len() == before {
            self.add(Verdict::Good, "repositories", format!("database and disk agree on {}", registered.len()), None);
        }
        Ok(())
    }
}

async fn database(yard: &Yard) -> Result<String> {
    yard.db.check().await?;
    if yard.db.engine == Engine::Postgres {
        return Ok("PostgreSQL answers, and the secret key fits".to_owned());
    }
    match yard.session().one::<String>("PRAGMA quick_check", vec![]).await?.as_str() {
        "ok" => Ok("SQLite is sound, and the secret key fits".to_owned()),
        damage => Err(Error::Setup(format!("the SQLite file is damaged: {damage}"))),
    }
}

async fn program(yard: &Yard, vcs: Vcs, oldest: (u32, u32)) -> Result<String> {
    let found = yard.tools.program(vcs).await?;
    let mut numbers = found.version.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) < oldest {
        return Err(Error::Setup(format!("version {} is older than {}.{}", found.version, oldest.0, oldest.1)));
    }
    Ok(format!("version {} at {}", found.version, found.path.display()))
}

async fn root(yard: &Yard) -> Result<String> {
    let _writable = yard.storage.stage().await?;
    let unused_id = RepoId(rand::random_range(1 << 40..1 << 41));
    let _held = yard.storage.lock_repos(&[unused_id], Sharing::Exclusive, Duration::ZERO).await?;
    if yard.storage.lock_repos(&[unused_id], Sharing::Exclusive, Duration::ZERO).await.is_ok() {
        return Err(Error::Setup("the file system does not enforce locks".to_owned()));
    }
    Ok(format!("{} is marked, writable and takes locks", yard.storage.root().display()))
}
