//! The one error type.

use std::io;

use crate::text::shorten;

/// How much of a name or a cause an error repeats. Callers' values end up in both.
const MOST_NAME_CHARS: usize = 300;
const MOST_CAUSE_CHARS: usize = 600;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Every way a domain operation fails. The `Display` text is fit to show to the caller.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("invalid `{argument}`: {cause}")]
    Invalid { argument: String, cause: String },
    #[error("{what} `{name}` does not exist")]
    NotFound { what: &'static str, name: String },
    // The grammar is the old servers', and scripts match on it.
    #[error("{what} `{name}` already exist")]
    Exists { what: &'static str, name: String },
    #[error("repo group `{0}` not found")]
    GroupMissing(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("no permission to create repo in {0}")]
    NoRightInGroup(String),
    /// The request is sound, but the object's state rules it out.
    #[error("{0}")]
    Conflict(String),
    #[error("Repository `{repo}` locked by user `{user}`")]
    Locked { repo: String, user: String },
    #[error("{0}; try again shortly")]
    Busy(String),
    /// As `Busy`, where whoever is in the way shows no sign of life.
    #[error("{0}")]
    Stuck(String),
    #[error("{0}")]
    Limit(String),
    /// Something the operator has to provide or mend.
    #[error("{0}")]
    Setup(String),
    #[error("the repository root is not available: {0}")]
    RootUnavailable(String),
    #[error("{message}")]
    Upstream { message: String, passing: bool },
    #[error("{0}")]
    Vcs(String),
    #[error("the job was cancelled or given to another worker")]
    LeaseLost,
    #[error("the database could not complete the request")]
    Database(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// The connection broke or fell silent. `is_repeatable` says that nothing was committed and that another is worth trying.
    #[error("the database could not complete the request")]
    Disconnected { cause: String, is_repeatable: bool },
    #[error("cannot {doing}: {source}")]
    Io { doing: String, source: io::Error },
    #[error("internal error: {0}")]
    Internal(String),
}

impl Error {
    pub fn invalid(argument: &str, cause: impl ToString) -> Self {
        Self::Invalid { argument: argument.to_owned(), cause: shorten(&cause.to_string(), MOST_CAUSE_CHARS) }
    }

    pub fn internal(cause: impl ToString) -> Self {
        Self::Internal(cause.to_string())
    }

    pub fn not_found(what: &'static str, name: impl ToString) -> Self {
        Self::NotFound { what, name: shorten(&name.to_string(), MOST_NAME_CHARS) }
    }

    pub fn exists(what: &'static str, name: impl ToString) -> Self {
        Self::Exists { what, name: shorten(&name.to_string(), MOST_NAME_CHARS) }
    }

    /// For `or_else`, where a missing object is no error.
    pub fn not_found_as_none<T>(self) -> Result<Option<T>> {
        if matches!(self, Self::NotFound { .. }) { Ok(None) } else { Err(self) }
    }

    /// The stable word that clients see as `error_code`.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Invalid { .. } => "invalid_argument",
            Self::NotFound { .. } | Self::GroupMissing(_) => "not_found",
            Self::Exists { .. } => "already_exists",
            Self::Forbidden(_) | Self::NoRightInGroup(_) => "forbidden",
            Self::Conflict(_) | Self::LeaseLost => "conflict",
            Self::Locked { .. } => "locked",
            Self::Busy(_) | Self::Stuck(_) => "busy",
            Self::Limit(_) => "limit_exceeded",
            Self::Setup(_) | Self::RootUnavailable(_) | Self::Database(_) | Self::Disconnected { .. } => "unavailable",
            Self::Upstream { .. } => "upstream_failed",
            Self::Vcs(_) | Self::Io { .. } => "storage_failed",
            Self::Internal(_) => "internal",
        }
    }

    /// Whether the same operation may well succeed later without anyone's help.
    pub fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::Busy(_)
                | Self::Stuck(_)
                | Self::Database(_)
                | Self::Disconnected { .. }
                | Self::RootUnavailable(_)
                | Self::Upstream { passing: true, .. }
        )
    }

    /// Whether a transaction that failed so can be run again at once.
    pub fn is_repeatable(&self) -> bool {
        matches!(self, Self::Disconnected { is_repeatable: true, .. })
    }

    /// Whether the fault lies with the server, so that the operator should hear of it.
    pub fn is_ours(&self) -> bool {
        matches!(self.code(), "unavailable" | "storage_failed" | "internal")
    }

    /// The message with the internal cause, for logs and local commands.
    pub fn detailed(&self) -> String {
        match self {
            Self::Database(source) => format!("{self}: {source}"),
            Self::Disconnected { cause, .. } => format!("{self}: {cause}"),
            _ => self.to_string(),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Internal(format!("stored JSON: {error}"))
    }
}

/// Says what was being done when an I/O call failed.
pub trait IoContext<T> {
    fn doing(self, doing: &str) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for std::result::Result<T, E> {
    fn doing(self, doing: &str) -> Result<T> {
        self.map_err(|source| Error::Io { doing: doing.to_owned(), source: source.into() })
    }
}
