//! What jobs are asked to do and what they report.
//!
//! Both are stored as JSON and must be readable by later releases: add only fields with a default.

use repoyard_base::ids::{RepoGroupId, RepoId};
use repoyard_base::word_enum;
use serde::{Deserialize, Serialize};

use crate::mirror::Pulled;
use crate::repos::adoption::Report;
use crate::repos::trash::Forks;

word_enum! {
    pub enum Kind {
        Pull = "pull",
        Create = "create_repo",
        Fork = "fork_repo",
        Delete = "delete_repo",
        Rescan = "rescan_repos",
        Stats = "update_stats",
        Repack = "repack",
    }
}

word_column!(Kind);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Work {
    /// `sealed_uri` is an address to pull from this once.
    Pull {
        sealed_uri: Option<String>,
    },
    /// `groups` were created for the repository, and go if the job ends without it.
    Create {
        groups: Vec<RepoGroupId>,
    },
    Fork {
        source: RepoId,
        source_name: String,
        groups: Vec<RepoGroupId>,
    },
    Delete {
        forks: Forks,
    },
    Rescan {
        remove_obsolete: bool,
        dry_run: bool,
    },
    Stats,
    Repack,
}

impl Work {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Pull { .. } => Kind::Pull,
            Self::Create { .. } => Kind::Create,
            Self::Fork { .. } => Kind::Fork,
            Self::Delete { .. } => Kind::Delete,
            Self::Rescan { .. } => Kind::Rescan,
            Self::Stats => Kind::Stats,
            Self::Repack => Kind::Repack,
        }
    }

    /// Set for work of which one waiting job per repository is enough.
    pub(super) fn merge_key(&self) -> Option<&'static str> {
        matches!(self, Self::Pull { sealed_uri: None } | Self::Stats | Self::Repack).then(|| self.kind().as_str())
    }

    pub(super) fn source(&self) -> Option<RepoId> {
        if let Self::Fork { source, .. } = self { Some(*source) } else { None }
    }

    /// For work that builds a pending repository, the groups made for it.
    pub(super) fn new_groups(&mut self) -> Option<&mut Vec<RepoGroupId>> {
        if let Self::Create { groups } | Self::Fork { groups, .. } = self { Some(groups) } else { None }
    }
}

/// A job's result, in no dialect's words.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Outcome {
    Pulled(Pulled),
    Created,
    Deleted { forks: i64 },
    Rescanned(Report),
    Maintained,
}

impl Outcome {
    /// Whether the audit log should show it.
    pub(super) fn is_a_change(&self, work: &Work) -> bool {
        match (self, work) {
            (Self::Maintained, _) | (_, Work::Rescan { dry_run: true, .. }) => false,
            (Self::Pulled(pulled), _) => pulled.changed,
            (Self::Rescanned(report), _) => !report.added.is_empty() || !report.removed.is_empty(),
            _ => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn released_payloads_stay_readable() {
        let released = [
            (r#"{"kind":"pull","sealed_uri":null}"#, Kind::Pull),
            (r#"{"kind":"create","groups":[1]}"#, Kind::Create),
            (r#"{"kind":"fork","source":1,"source_name":"a","groups":[]}"#, Kind::Fork),
            (r#"{"kind":"delete","forks":"detach"}"#, Kind::Delete),
            (r#"{"kind":"rescan","remove_obsolete":false,"dry_run":true}"#, Kind::Rescan),
            (r#"{"kind":"stats"}"#, Kind::Stats),
            (r#"{"kind":"repack"}"#, Kind::Repack),
        ];
        for (payload, kind) in released {
            assert_eq!(serde_json::from_str::<Work>(payload).unwrap().kind(), kind);
        }
    }
}
