//! What sets the old servers apart. The importer is written for one shape, and each version says how to get that from its tables.

use repoyard_base::{Error, Result};

use crate::Precedence;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Product {
    Kallithea,
    Rhodecode,
}

impl Product {
    pub fn name(self) -> &'static str {
        ["Kallithea", "RhodeCode"][self as usize]
    }
}

pub struct Version {
    pub product: Product,
    pub number: &'static str,
    /// Its Alembic revisions, or before those its number in `db_migrate_version`.
    marks: &'static [&'static str],
    /// The dialect that answers and grants most like it.
    pub dialect: &'static str,
    pub precedence: Precedence,
    /// See `rhodecode.rs`.
    pub(in crate::import) has_rhodecode_grants: bool,
    /// Global flags that it has no row for, and behaves as if `default` had.
    pub(in crate::import) implied_flags: &'static [&'static str],
    /// What stands for each `{placeholder}` in the importer's SQL. The first list that has it counts.
    spellings: &'static [Spellings],
}

type Spellings = &'static [(&'static str, &'static str)];

const NEWEST: Spellings = &[
    ("{ui}", "ui"),
    ("{settings}", "settings"),
    ("{setting_name}", "app_settings_name"),
    ("{extern_type}", "extern_type"),
    ("{extern_name}", "extern_name"),
    ("{created}", "CAST(created_on AS TEXT)"),
    ("{owner}", "user_id"),
    ("{user_group_description}", "COALESCE(user_group_description, '')"),
    ("{locking}", "0"),
    ("{lock}", "''"),
    ("{user_inherits}", "NULL"),
    ("{group_inherits}", "NULL"),
];
const UNTIL_04: Spellings = &[
    ("{locking}", "CASE WHEN enable_locking THEN 1 ELSE 0 END"),
    ("{lock}", "COALESCE(locked, '')"),
    ("{user_inherits}", "CASE WHEN inherit_default_permissions THEN 1 ELSE 0 END"),
    ("{group_inherits}", "CASE WHEN users_group_inherit_default_permissions THEN 1 ELSE 0 END"),
];
const RHODECODE: Spellings = &[
    ("{ui}", "rhodecode_ui"),
    ("{settings}", "rhodecode_settings"),
    ("{setting_name}", "REPLACE(REPLACE(app_settings_name, 'ldap_active', 'ldap_enabled'), 'ldap_', 'auth_ldap_')"),
    ("{extern_type}", "CASE WHEN ldap_dn <> '' THEN 'ldap' END"),
    ("{extern_name}", "NULLIF(ldap_dn, '')"),
    ("{created}", "CAST(NULL AS TEXT)"),
    ("{owner}", "(SELECT MIN(user_id) FROM users WHERE admin AND active AND username <> 'default')"),
    ("{user_group_description}", "''"),
];

const KALLITHEA_07: Version = Version {
    product: Product::Kallithea,
    number: "0.7",
    marks: &["f62826179f39", "7ba0d2cad930"],
    dialect: "kallithea-0.7",
    precedence: Precedence::Highest,
    has_rhodecode_grants: false,
    implied_flags: &[],
    spellings: &[NEWEST],
};
const KALLITHEA_03: Version = Version {
    number: "0.3",
    marks: &["31"],
    dialect: "kallithea-0.3",
    precedence: Precedence::MostSpecific,
    spellings: &[UNTIL_04, NEWEST],
    ..KALLITHEA_07
};
static VERSIONS: [Version; 6] = [
    KALLITHEA_07,
    Version { number: "0.6", marks: &["a0a1bf09c143"], ..KALLITHEA_07 },
    Version {
        number: "0.5",
        marks: &["ad357ccd9521", "b74907136bc1", "151b4a4e8c48", "4851d15bc437", "d7ec25b66e47"],
        ..KALLITHEA_07
    },
    Version { number: "0.4", marks: &["9358dc3d6828", "a020f7044fd6"], ..KALLITHEA_03 },
    KALLITHEA_03,
    Version {
        product: Product::Rhodecode,
        number: "1.4",
        marks: &["7"],
        dialect: "rhodecode-1.4",
        has_rhodecode_grants: true,
        implied_flags: &["group.read", "hg.extern_activate.auto"],
        spellings: &[RHODECODE, UNTIL_04],
        ..KALLITHEA_03
    },
];

impl Version {
    pub(super) fn marked(product: Product, mark: &str) -> Result<&'static Self> {
        VERSIONS.iter().find(|version| version.product == product && version.marks.contains(&mark)).ok_or_else(|| {
            let name = product.name();
            Error::Setup(format!(
                "this is a database of {name} whose schema version is {mark}; Kallithea 0.3 to 0.7 and RhodeCode 1.4 can be read"
            ))
        })
    }

    pub(super) fn spell(&self, sql: &str) -> String {
        let spellings = self.spellings.iter().copied().flatten();
        spellings.fold(sql.to_owned(), |sql, (placeholder, spelling)| sql.replace(placeholder, spelling))
    }
}

impl std::fmt::Display for Version {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} {}", self.product.name(), self.number)
    }
}
