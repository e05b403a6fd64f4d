//! Kallithea's database, opened read-only.

use std::collections::HashSet;

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::{Error, Result};
use repoyard_store::db::{Cell, Column, Db, Record, Transaction};

/// The Alembic revision of Kallithea 0.7.
const SCHEMA_VERSION: &str = "7ba0d2cad930";

pub(super) struct Source {
    transaction: Transaction,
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
    pub async fn open(location: &str) -> Result<Self> {
        let db = Db::open_read_only(location.trim()).await?;
        // All reads see one moment, even if Kallithea is running.
        let mut source = Self { transaction: db.begin_snapshot().await?, default_user: 0, users: HashSet::new() };
        let version = source
            .all::<String>("SELECT CAST(version_num AS TEXT) FROM alembic_version")
            .await
            .map(|mut all| all.pop());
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
        let default_user = source.all("SELECT user_id FROM users WHERE username = 'default'").await?.pop();
        source.default_user =
            default_user.ok_or_else(|| Error::Setup("the database has no user `default`".to_owned()))?;
        source.users = source.all("SELECT user_id FROM users").await?.into_iter().collect();
        Ok(source)
    }

    pub async fn all<T: Record>(&mut self, sql: &str) -> Result<Vec<T>> {
        self.transaction.run(sql, &[]).await?.0.into_iter().map(|mut row| row.take()).collect()
    }

    pub async fn count(&mut self, table: &str) -> Result<usize> {
        Ok(self.all::<i64>(&format!("SELECT COUNT(*) FROM {table}")).await?.pop().unwrap_or(0) as usize)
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
