//! Kallithea's database, opened read-only.

use std::collections::HashSet;

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::{Error, Result};
use repoyard_store::db::{Cell, Column, Db, Engine, Record};

use crate::{Session, Yard};

/// The Alembic revision of Kallithea 0.7.
const SCHEMA_VERSION: &str = "7ba0d2cad930";

pub(super) struct Source {
    session: Session,
    /// The id of `default` in Kallithea.
    pub default_user: i64,
    users: HashSet<i64>,
}

/// A timestamp cast to text. Kallithea's have no zone, and are taken as UTC so that replies show the same.
#[derive(Clone, Debug)]
pub(super) struct Stamp(pub Time);

impl Column for Stamp {
    fn get(cell: Cell) -> Result<Option<Self>> {
        cell.text()?.map(|text| Time::parse(&text).map(Self).map_err(Error::Setup)).transpose()
    }
}

impl Source {
    pub async fn open(yard: &Yard, location: &str) -> Result<Self> {
        let db = Db::open_read_only(location.trim()).await?;
        let mut session = yard.session_on(db.clone());
        let version = session.optional::<String>("SELECT CAST(version_num AS TEXT) FROM alembic_version", vec![]).await;
        let problem = match version {
            Ok(Some(version)) if version == SCHEMA_VERSION => None,
            Ok(Some(version)) => Some(format!("its schema version is {version}")),
            Ok(None) => Some("it has no schema version".to_owned()),
            Err(error) => Some(format!("its schema version cannot be read ({})", error.detailed())),
        };
        if let Some(problem) = problem {
            return Err(Error::Setup(format!(
                "this is not a Kallithea 0.7 database (schema version {SCHEMA_VERSION}): {problem}. Upgrade Kallithea to 0.7 first"
            )));
        }
        // The pool has one connection, so all reads see one moment even if Kallithea is running.
        session
            .rows(if db.engine == Engine::Sqlite { "BEGIN" } else { "BEGIN ISOLATION LEVEL REPEATABLE READ" }, vec![])
            .await?;
        let default_user = session.optional("SELECT user_id FROM users WHERE username = 'default'", vec![]).await?;
        let default_user = default_user.ok_or_else(|| Error::Setup("the database has no user `default`".to_owned()))?;
        let users = session.all("SELECT user_id FROM users", vec![]).await?.into_iter().collect();
        Ok(Self { session, default_user, users })
    }

    pub async fn all<T: Record>(&mut self, sql: &str) -> Result<Vec<T>> {
        self.session.all(sql, vec![]).await
    }

    pub async fn count(&mut self, table: &str) -> Result<usize> {
        self.session.one::<i64>(&format!("SELECT COUNT(*) FROM {table}"), vec![]).await.map(|count| count as usize)
    }

    /// A user's id here, or `None` if a row points at a user who is gone. Only `default` may change its id, by swapping with user 1.
    pub fn user(&self, id: i64) -> Option<UserId> {
        self.users.contains(&id).then_some(match id {
            _ if id == self.default_user => UserId::DEFAULT,
            1 => UserId(self.default_user),
            _ => UserId(id),
        })
    }

    pub fn owner(&self, id: i64, of: &str) -> Result<UserId> {
        let owner = self.user(id).filter(|owner| *owner != UserId::DEFAULT);
        owner.ok_or_else(|| Error::Setup(format!("`{of}` has no real owner; give it one in Kallithea first")))
    }
}
