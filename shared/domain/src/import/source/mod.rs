//! The old server's database, opened read-only, and its `.ini` file if that was given.

mod ini;
mod versions;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::text::parse_flag;
use repoyard_base::{Error, Result, blocking};
use repoyard_store::db::{Cell, Column, Foreign, Record};

use self::ini::Ini;
pub use self::versions::{Product, Version};

pub struct Source {
    database: Foreign,
    tables: Vec<String>,
    pub version: &'static Version,
    pub(super) ini: Option<Ini>,
    /// The id that `default` has there.
    pub(super) default_user: i64,
    users: HashSet<i64>,
    /// By the names that Kallithea gives them.
    settings: HashMap<String, String>,
}

/// A timestamp cast to text. The old ones have no zone, and are taken as UTC so that replies show the same.
#[derive(Clone, Debug)]
pub(super) struct Stamp(pub Time);

impl Stamp {
    pub fn or_now(stamp: &Option<Self>) -> Time {
        stamp.as_ref().map_or_else(Time::now, |stamp| stamp.0)
    }
}

impl Column for Stamp {
    fn get(cell: Cell) -> Result<Option<Self>> {
        // MySQL has zeros for a date that was never set.
        let text = cell.text()?.filter(|text| !text.starts_with("0000"));
        text.map(|text| Time::parse(&text).map(Self).map_err(Error::Setup)).transpose()
    }
}

async fn recognize(database: &mut Foreign, tables: &[String]) -> Result<&'static Version> {
    let has = |table: &str| tables.iter().any(|known| known == table);
    let product = if has("rhodecode_ui") { Product::Rhodecode } else { Product::Kallithea };
    for (table, column) in [("alembic_version", "version_num"), ("db_migrate_version", "version")] {
        if has(table)
            && let Some(mut row) = database.rows(&format!("SELECT CAST({column} AS TEXT) FROM {table}")).await?.pop()
        {
            return Version::marked(product, row.take::<String>()?.trim());
        }
    }
    Err(Error::Setup("this is not a database of Kallithea or RhodeCode: it has no schema version".to_owned()))
}

impl Source {
    /// `location` is a SQLite file, a database's address, or the `.ini` file that names one.
    pub async fn open(location: &str, expected: Product) -> Result<Self> {
        let typed = location.trim().to_owned();
        let location = typed.clone();
        let ini = blocking(move || Ini::at(&typed)).await?;
        let location = ini.as_ref().map(|ini| ini.database(&location)).transpose()?.unwrap_or(location);
        let mut database = Foreign::open(&location).await?;
        let tables = database.tables().await?;
        let version = recognize(&mut database, &tables).await?;
        if version.product != expected {
            let command = version.product.name().to_lowercase();
            return Err(Error::Setup(format!("this is a database of {version}; use `repoyard import {command}`")));
        }
        let (users, settings) = Default::default();
        let mut source = Self { database, tables, version, ini, default_user: 0, users, settings };
        let default_user = source.all("SELECT user_id FROM users WHERE username = 'default'").await?.pop();
        source.default_user =
            default_user.ok_or_else(|| Error::Setup("the database has no user `default`".to_owned()))?;
        source.users = source.all("SELECT user_id FROM users").await?.into_iter().collect();
        let settings = "SELECT {setting_name}, COALESCE(app_settings_value, '') FROM {settings}";
        source.settings = source.all(settings).await?.into_iter().collect();
        Ok(source)
    }

    /// Where the old server kept its repositories.
    pub async fn root(&mut self) -> Result<Option<PathBuf>> {
        Ok(self.ui("paths").await?.into_iter().find(|(key, _)| key == "/").map(|(_, path)| path.trim().into()))
    }

    /// `sql` may have the placeholders of [`Version`].
    pub(super) async fn all<T: Record>(&mut self, sql: &str) -> Result<Vec<T>> {
        self.database.rows(&self.version.spell(sql)).await?.into_iter().map(|mut row| row.take()).collect()
    }

    /// Nothing, if this version has no such table. `rest` follows its name.
    pub(super) async fn all_of<T: Record>(&mut self, columns: &str, table: &str, rest: &str) -> Result<Vec<T>> {
        if !self.tables.iter().any(|known| known == table) {
            return Ok(Vec::new());
        }
        self.all(&format!("SELECT {columns} FROM {table} {rest}")).await
    }

    pub(super) async fn count(&mut self, table: &str, rest: &str) -> Result<usize> {
        Ok(self.all_of::<i64>("COUNT(*)", table, rest).await?.pop().unwrap_or(0) as usize)
    }

    /// The rows of one section of Mercurial's settings that are switched on.
    pub(super) async fn ui(&mut self, section: &'static str) -> Result<Vec<(String, String)>> {
        let rows = "SELECT ui_key, COALESCE(ui_value, '') FROM {ui} WHERE ui_active";
        self.all(&format!("{rows} AND ui_section = '{section}' ORDER BY ui_id")).await
    }

    /// Empty if it is not set.
    pub(super) fn setting(&self, name: &str) -> &str {
        self.settings.get(name).map_or("", |value| value.trim())
    }

    pub(super) fn is_on(&self, setting: &str) -> bool {
        parse_flag(self.setting(setting)) == Ok(true)
    }

    /// A user's id here, or `None` if a row points at a user who is gone. Only `default` may change its id, by swapping with user 1.
    pub(super) fn user(&self, id: i64) -> Option<UserId> {
        self.users.contains(&id).then_some(match id {
            _ if id == self.default_user => UserId::DEFAULT,
            1 => UserId(self.default_user),
            _ => UserId(id),
        })
    }

    pub(super) fn owner(&self, id: i64, of: &str) -> Result<UserId> {
        let owner = self.user(id).filter(|owner| *owner != UserId::DEFAULT);
        owner.ok_or_else(|| Error::Setup(format!("`{of}` has no real owner; give it one on the old server first")))
    }
}
