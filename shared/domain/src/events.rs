//! What happened, recorded for each webhook that wants to know, in the transaction of the change.

use std::time::Duration;

use repoyard_base::clock::Time;
use repoyard_base::ids::{JobId, RepoId};
use repoyard_base::{Result, word_enum};
use repoyard_store::db::placeholders;
use serde::{Deserialize, Serialize};

use crate::Session;

/// How long a delivery is tried.
pub(crate) const PERSISTENCE: Duration = Duration::from_secs(86_400);
const ROWS_PER_INSERT: usize = 100;

word_enum! {
    pub enum Kind {
        Push = "push",
        Job = "job",
        Mirror = "mirror",
        Repo = "repo",
    }
}

word_column!(Kind);

/// These are stored as JSON, and later releases must read them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Event {
    Push(RefMoved),
    Job {
        id: JobId,
    },
    /// Without an error, it has ceased to fail. `push_mirror` is `None` for pulls.
    Mirror {
        error: Option<String>,
        push_mirror: Option<i64>,
    },
    /// `action` is `created`, `renamed`, `deleted` or `restored`.
    Repo {
        action: String,
        former_name: Option<String>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RefMoved {
    /// The whole name.
    pub name: String,
    pub before: Option<String>,
    pub after: Option<String>,
    /// `None` for a pull.
    pub user: Option<String>,
}

impl Event {
    pub(crate) fn repo(action: &str) -> Self {
        Self::Repo { action: action.to_owned(), former_name: None }
    }

    pub(crate) fn renamed(former_name: &str) -> Self {
        Self::Repo { action: "renamed".to_owned(), former_name: Some(former_name.to_owned()) }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Push(_) => Kind::Push,
            Self::Job { .. } => Kind::Job,
            Self::Mirror { .. } => Kind::Mirror,
            Self::Repo { .. } => Kind::Repo,
        }
    }
}

/// The webhooks of a repository, of the groups that it is or was in, and of the site.
pub(crate) async fn listeners(
    session: &mut Session,
    repo: RepoId,
    kind: Kind,
    former_name: Option<&str>,
) -> Result<Vec<i64>> {
    let sql = "SELECT w.id FROM webhooks w WHERE (w.repo_id = $1 OR w.repo_id IS NULL) AND w.active = 1 AND w.events LIKE $2 \
        AND (w.group_id IS NULL OR EXISTS (SELECT 1 FROM repo_groups g, repos r WHERE g.id = w.group_id AND r.id = $1 \
        AND g.name || '/' IN (substr(r.name, 1, length(g.name) + 1), substr($3, 1, length(g.name) + 1))))";
    session.all(sql, params![repo, format!("%{}%", kind.as_str()), former_name.unwrap_or_default()]).await
}

/// The events are all of one kind.
pub(crate) async fn record(session: &mut Session, repo: RepoId, events: &[Event]) -> Result<()> {
    let Some(first) = events.first() else { return Ok(()) };
    let former_name = if let Event::Repo { former_name, .. } = first { former_name.as_deref() } else { None };
    let hooks = listeners(session, repo, first.kind(), former_name).await?;
    let now = session.yard.db.now();
    for hook in hooks {
        session.begin_any().await?;
        for some in events.chunks(ROWS_PER_INSERT) {
            let rows: Vec<_> =
                (0..some.len()).map(|row| format!("($1, $2, $3, $4, $5, $6, {})", placeholders(7 + row, 1))).collect();
            let columns = "webhook_id, repo_id, event, due_at, give_up_at, created_at, facts";
            let mut values = params![hook, repo, first.kind(), now, now + PERSISTENCE, Time::now()];
            for event in some {
                values.extend(params![serde_json::to_string(event)?]);
            }
            session.record(&format!("INSERT INTO deliveries ({columns}) VALUES {}", rows.join(", ")), values).await?;
        }
    }
    Ok(())
}

/// For a change to many repositories, which costs one query where no webhook wants it.
pub(crate) async fn record_each(session: &mut Session, events: Vec<(RepoId, Event)>) -> Result<()> {
    if session.exists("SELECT 1 FROM webhooks WHERE events LIKE '%repo%'", vec![]).await? {
        for (repo, event) in events {
            record(session, repo, &[event]).await?;
        }
    }
    Ok(())
}
