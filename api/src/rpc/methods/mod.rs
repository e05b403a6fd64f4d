//! Every method, by subject. Each file starts with the declarations of its methods.

mod accounts;
mod defaults;
mod directory;
mod grants;
mod history;
mod jobs;
mod locks;
mod mirrors;
mod owners;
mod pull_hooks;
mod push_mirrors;
mod repo_groups;
mod repos;
mod rules;
mod server;
mod ssh_keys;
mod trash;
mod upkeep;
mod user_groups;
mod users;
mod webhooks;

use std::collections::HashMap;
use std::sync::LazyLock;

use repoyard_domain::Actor;

use super::method::Method;
use crate::dialect::Dialect;

pub static SECTIONS: LazyLock<Vec<(&str, Vec<Method>)>> = LazyLock::new(|| {
    vec![
        ("Repositories", repos::methods()),
        ("Deleting and restoring", trash::methods()),
        ("Upkeep", upkeep::methods()),
        ("Mirrors", mirrors::methods()),
        ("Pull hooks", pull_hooks::methods()),
        ("Push mirrors", push_mirrors::methods()),
        ("Webhooks", webhooks::methods()),
        ("Branch rules", rules::methods()),
        ("History", history::methods()),
        ("Locks", locks::methods()),
        ("Jobs", jobs::methods()),
        ("Repository groups", repo_groups::methods()),
        ("Permissions", grants::methods()),
        ("For owners", owners::methods()),
        ("Default permissions", defaults::methods()),
        ("Users", users::methods()),
        ("Keys, addresses and passwords", accounts::methods()),
        ("SSH keys", ssh_keys::methods()),
        ("User groups", user_groups::methods()),
        ("LDAP", directory::methods()),
        ("Server", server::methods()),
    ]
});

static BY_NAME: LazyLock<HashMap<&str, &Method>> = LazyLock::new(|| {
    all()
        .flat_map(|method| {
            [method.name].into_iter().chain(method.aliases.iter().copied()).map(move |name| (name, method))
        })
        .collect()
});

pub fn all() -> impl Iterator<Item = &'static Method> {
    SECTIONS.iter().flat_map(|(_, methods)| methods)
}

/// The method, and which of its names was used.
pub fn find(name: &str) -> Option<(&'static Method, &'static str)> {
    BY_NAME.get_key_value(name).map(|(spelling, method)| (*method, *spelling))
}

/// Whether the actor may call a method at all, whatever their level on its object.
pub fn is_open_to(name: &str, actor: &Actor, dialect: &Dialect) -> bool {
    find(name).is_some_and(|(method, _)| method.rule.admits(actor, dialect))
}

/// The names of a method's arguments, if there is such a method.
pub fn arguments_of(name: &str) -> Option<impl Iterator<Item = &'static str> + use<>> {
    find(name).map(|(method, _)| method.parameters.list.iter().map(|parameter| parameter.name.as_str()))
}

/// What every file of methods needs.
mod prelude {
    pub use repoyard_base::Error;
    pub use repoyard_domain::access::Level;
    pub use schemars::JsonSchema;
    pub use serde::{Deserialize, Serialize};

    pub use crate::dialect::InDialects;
    pub use crate::rpc::arguments::Id;
    pub use crate::rpc::call::Call;
    pub use crate::rpc::effect::{Cached, Change};
    pub use crate::rpc::failure::{Failure, Outcome, Wording};
    pub use crate::rpc::method::Method;
    pub use crate::rpc::replies::{Date, Done, Either};
    pub use crate::rpc::rule::Users;
    pub use crate::state::{Lane, Shows};
}
