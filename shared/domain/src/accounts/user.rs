//! A user account as it is read.

use repoyard_base::clock::Time;
use repoyard_base::ids::UserId;
use repoyard_base::secrets::{Secret, Vault};
use repoyard_base::settings::Settings;
use repoyard_base::{Error, Result};

use super::passwords::PasswordHash;
use crate::{Actor, Precedence};

record! {
    pub struct User {
        pub id: UserId = "u.id",
        pub name: String = "u.name",
        pub email: Option<String> = "u.email",
        pub firstname: Option<String> = "u.firstname",
        pub lastname: Option<String> = "u.lastname",
        pub active: bool = "u.active",
        pub admin: bool = "u.admin",
        pub extern_type: Option<String> = "u.extern_type",
        pub extern_name: Option<String> = "u.extern_name",
        pub last_login: Option<Time> = "u.last_login",
        pub(super) password_hash: Option<PasswordHash> = "u.password_hash",
        sealed_key: Option<String> = "(SELECT sealed FROM api_keys WHERE user_id = u.id AND main = 1)",
        pub extra_emails: Vec<String> =
            "(SELECT string_agg(address, ' ' ORDER BY address) FROM extra_emails WHERE user_id = u.id)",
        pub ip_ranges: Vec<String> = "(SELECT string_agg(cidr, ' ' ORDER BY cidr) FROM ip_ranges WHERE user_id = u.id)",
    }
}

impl User {
    /// The values of `extern_type`, which are Kallithea's.
    pub const LDAP: &str = "ldap";
    pub const PROXY: &str = "container";

    pub fn actor(&self, precedence: Precedence) -> Actor {
        Actor { id: self.id, name: self.name.clone(), admin: self.admin, ip: None, precedence, key: None }
    }

    /// Whether the account belongs to a directory. The oldest manual has no type, and says so with a DN alone.
    pub fn is_from_directory(&self) -> bool {
        match self.extern_type.as_deref().unwrap_or_default().trim() {
            "" => self.extern_name.as_ref().is_some_and(|name| name.contains('=')),
            kind => kind.eq_ignore_ascii_case(Self::LDAP),
        }
    }

    pub fn is_from_proxy(&self) -> bool {
        self.extern_type.as_ref().is_some_and(|kind| kind.trim().eq_ignore_ascii_case(Self::PROXY))
    }

    /// Whether the directory checks the password, so that one stored here does not count.
    pub fn signs_in_by_directory(&self, settings: &Settings) -> bool {
        settings.ldap.is_some() && self.is_from_directory()
    }

    pub fn has_password(&self) -> bool {
        self.password_hash.is_some()
    }

    /// Whether `viewer` may see this user's keys and address ranges.
    pub fn is_open_to(&self, viewer: &Actor) -> bool {
        viewer.admin || viewer.id == self.id
    }

    /// The main API key, if `viewer` may see it.
    pub fn api_key(&self, vault: &Vault, viewer: &Actor) -> Result<Option<Secret>> {
        let may_see = self.is_open_to(viewer) && viewer.expiring_key().is_none();
        self.sealed_key.as_ref().filter(|_| may_see).map(|sealed| vault.unseal(sealed)).transpose()
    }

    /// Refuses `default`, which is not an account.
    pub fn require_real(&self) -> Result<()> {
        if self.id == UserId::DEFAULT { Err(Error::Conflict(DEFAULT_IS_FIXED.to_owned())) } else { Ok(()) }
    }

    /// Checks that the user, named by `argument`, can own something.
    pub fn as_owner(&self, argument: &str) -> Result<UserId> {
        self.require_real()
            .map(|()| self.id)
            .map_err(|_| Error::invalid(argument, "the user `default` cannot own anything"))
    }
}

const DEFAULT_IS_FIXED: &str = "editing default user is forbidden";
