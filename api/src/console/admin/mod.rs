//! The pages for running a site. Those of a repository group are also for its own admins.

pub mod repo_groups;
pub mod site;
pub mod user_groups;
pub mod users;

use repoyard_base::Result;
use repoyard_base::names::Ref;
use repoyard_domain::Session;
use repoyard_domain::access::Grantee;
use repoyard_domain::access::globals::{self, Right};

use crate::http::Problem;

const ROWS: usize = 50;

/// The global permissions that are set on a user or a user group itself, for `admin/rights.html`.
pub struct Rights {
    /// The argument that names it, and its id.
    pub grantee: (&'static str, i64),
    /// Each argument with its label and setting.
    pub rows: Vec<(&'static str, &'static str, Option<bool>)>,
}

impl Rights {
    async fn load(session: &mut Session, grantee: Grantee) -> Result<Self> {
        let flags = globals::own(session, grantee).await?;
        let rights = [
            ("create_repo", "Create repositories", Right::CreateRepo),
            ("fork_repo", "Fork", Right::Fork),
            ("create_user_group", "Create user groups", Right::CreateUserGroup),
        ];
        let rows = rights.into_iter().map(|(argument, label, right)| (argument, label, right.among(&flags))).collect();
        let grantee = match grantee {
            Grantee::User(id) => ("userid", id.0),
            Grantee::Group(id) => ("usergroupid", id.0),
        };
        Ok(Self { grantee, rows })
    }
}

/// The id in the rest of an address such as `12/edit/emails`.
fn id_in(rest: &str) -> Result<Ref, Problem> {
    rest.split('/').next().and_then(|id| id.parse().ok()).map(Ref::Id).ok_or_else(Problem::not_found)
}
