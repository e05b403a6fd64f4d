//! Where the manuals and the three old servers disagree. Handlers read these fields, never the name.
//!
//! `docs/differences.md` shows the same table.

use repoyard_base::{Error, Result};
use repoyard_domain::{Conventions, Precedence};

/// In which dialects a method is open to callers who are not site admins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InDialects {
    /// `create_repo`, and Repoyard's methods for one's own account and jobs.
    All,
    /// What Kallithea's manual opens by permission.
    AllButRhodecode,
    /// What Kallithea itself opens beyond its manual.
    OfKallithea,
}

pub struct Dialect {
    pub name: &'static str,
    pub precedence: Precedence,
    pub conventions: Conventions,
    /// It opens the methods of this set and of those before it.
    pub opens: InDialects,
    pub waits_by_default: bool,
    pub refuses_unknown_arguments: bool,
    /// Otherwise `get_repo_nodes` falls back on `landing_rev`.
    pub needs_revision: bool,
    /// Otherwise a name is found in any letter case.
    pub names_are_exact: bool,
    /// Otherwise a refusal reads as if the object did not exist.
    pub admits_denial: bool,
    pub may_name_self_as_owner: bool,
    pub deletes_despite_forks: bool,
    pub reopens_when_public: bool,
    pub key_opens_every_view: bool,

    /// Otherwise it goes into `error_detail`, and `error` keeps the old server's words.
    pub error_names_cause: bool,
    pub missing_is_null: bool,
    /// Otherwise listing the files or changesets of an empty repository is an error.
    pub empty_lists_nothing: bool,
    pub pull_result_is_text: bool,
    pub lock_result_is_text: bool,
    pub invalidate_result_is_text: bool,
    pub landing_rev_is_pair: bool,
    /// A user name and numbers, rather than a user record and dates.
    pub lock_fields_are_plain: bool,
    pub emails_include_main: bool,
    pub removed_includes_missing: bool,
    pub lists_default_user: bool,
    /// Otherwise `get_user` shows for an inactive user what they would have.
    pub inactive_user_shows_defaults: bool,
    pub deletion_counts_forks: bool,
    pub unset_name: Option<&'static str>,
    pub group_member_type: &'static str,
    pub words: Words,
}

/// Message texts. `{0}`, `{1}` are filled in by [`fill`].
pub struct Words {
    pub bad_key: &'static str,
    pub ret_types: &'static str,
    pub false_and_true: [&'static str; 2],
    pub grantee_group: &'static str,
    pub updated_repo: &'static str,
    pub added_member: &'static str,
    pub removed_member: &'static str,
    pub delete_user_failed: &'static str,
    pub default_user_fixed: &'static str,
}

pub fn fill(pattern: &str, first: impl ToString, second: impl ToString) -> String {
    // In one pass, so that a brace in a value stays text.
    let first = first.to_string();
    let second = second.to_string();
    pattern.split("{0}").map(|part| part.replace("{1}", &second)).collect::<Vec<_>>().join(&first)
}

const KALLITHEA_03: Dialect = Dialect {
    name: "kallithea-0.3",
    precedence: Precedence::MostSpecific,
    conventions: Conventions { create_missing_groups: false, group_rights_suffice: false },
    opens: InDialects::OfKallithea,
    waits_by_default: true,
    refuses_unknown_arguments: false,
    needs_revision: true,
    names_are_exact: true,
    admits_denial: false,
    may_name_self_as_owner: false,
    deletes_despite_forks: false,
    reopens_when_public: false,
    key_opens_every_view: false,
    error_names_cause: false,
    missing_is_null: false,
    empty_lists_nothing: false,
    pull_result_is_text: false,
    lock_result_is_text: false,
    invalidate_result_is_text: false,
    landing_rev_is_pair: true,
    lock_fields_are_plain: false,
    emails_include_main: true,
    removed_includes_missing: true,
    lists_default_user: false,
    inactive_user_shows_defaults: true,
    deletion_counts_forks: true,
    unset_name: Some(""),
    group_member_type: "user_group",
    words: Words {
        bad_key: "Invalid API key",
        ret_types: "files,dirs,all",
        false_and_true: ["False", "True"],
        grantee_group: "user group",
        updated_repo: "updated repo ID:{0} {1}",
        added_member: "added member `{0}` to user group `{1}`",
        removed_member: "removed member `{0}` from user group `{1}`",
        delete_user_failed: "failed to delete user ID:{0} {1}",
        default_user_fixed: "editing default user is forbidden",
    },
};

const KALLITHEA_07: Dialect = Dialect {
    name: "kallithea-0.7",
    precedence: Precedence::Highest,
    conventions: Conventions { create_missing_groups: false, group_rights_suffice: true },
    refuses_unknown_arguments: true,
    key_opens_every_view: true,
    words: Words { ret_types: "all,dirs,files", ..KALLITHEA_03.words },
    ..KALLITHEA_03
};

const RHODECODE_14: Dialect = Dialect {
    name: "rhodecode-1.4",
    conventions: Conventions { create_missing_groups: true, group_rights_suffice: false },
    opens: InDialects::All,
    admits_denial: true,
    may_name_self_as_owner: true,
    deletes_despite_forks: true,
    pull_result_is_text: true,
    lock_result_is_text: true,
    landing_rev_is_pair: false,
    removed_includes_missing: false,
    lists_default_user: true,
    deletion_counts_forks: false,
    unset_name: None,
    group_member_type: "users_group",
    words: Words {
        bad_key: "Invalid API KEY",
        ret_types: "['files', 'dirs', 'all']",
        grantee_group: "users group",
        delete_user_failed: "failed to delete ID:{0} {1}",
        default_user_fixed: "failed to update user `default`",
        ..KALLITHEA_03.words
    },
    ..KALLITHEA_03
};

const STANDARD: Dialect = Dialect {
    name: "standard",
    conventions: Conventions { create_missing_groups: true, group_rights_suffice: false },
    opens: InDialects::AllButRhodecode,
    waits_by_default: false,
    refuses_unknown_arguments: true,
    needs_revision: false,
    names_are_exact: false,
    deletion_counts_forks: false,
    reopens_when_public: true,
    error_names_cause: true,
    missing_is_null: true,
    empty_lists_nothing: true,
    pull_result_is_text: true,
    invalidate_result_is_text: true,
    landing_rev_is_pair: false,
    lock_fields_are_plain: true,
    emails_include_main: false,
    inactive_user_shows_defaults: false,
    removed_includes_missing: false,
    unset_name: None,
    group_member_type: "users_group",
    words: Words {
        false_and_true: ["false", "true"],
        grantee_group: "group",
        updated_repo: "updated repo ID:{0} `{1}`",
        added_member: "added member `{0}` to a user group `{1}`",
        removed_member: "removed member {0} from user group {1}",
        ..KALLITHEA_03.words
    },
    ..KALLITHEA_03
};

static DIALECTS: [Dialect; 4] = [STANDARD, KALLITHEA_07, KALLITHEA_03, RHODECODE_14];

impl Dialect {
    pub fn named(name: &str) -> Result<&'static Self> {
        DIALECTS.iter().find(|dialect| dialect.name == name).ok_or_else(|| {
            let names: Vec<_> = DIALECTS.iter().map(|dialect| dialect.name).collect();
            Error::Setup(format!("the setting `dialect` is `{name}`, which is not one of {}", names.join(", ")))
        })
    }
}
