//! The large files of a pull. They are stored before the refs move, so no clone meets a pointer whose content is on its way.

use repoyard_base::{Error, IoContext, Result, blocking, files};
use repoyard_vcs::{Backend, Incoming, Intake, Missing, Transfer};
use serde::{Deserialize, Serialize};

use crate::Yard;
use crate::repos::Repo;
use crate::repos::large_files::{self, Shortfall};

/// Lists the missing ones. While it is there, all others that pulls have named are held, and only new history is searched.
const RECORD: &str = "repoyard-large-files.json";

/// What a pull did about large files.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Carried {
    pub fetched: usize,
    pub missing: Shortfall,
}

/// What has come into staging, also if the transfer then failed.
pub struct Haul {
    intake: Option<Intake>,
    /// `None` if large files are left out.
    missing: Result<Option<Vec<Missing>>>,
}

impl Haul {
    /// It writes nothing to the repository and needs no lock.
    pub async fn fetch(
        yard: &Yard,
        repo: &Repo,
        backend: &dyn Backend,
        incoming: &Incoming,
        transfer: Transfer<'_>,
    ) -> Self {
        let mut intake = None;
        if !repo.mirrors_large_files {
            return Self { intake, missing: Ok(None) };
        }
        let fetch = async {
            let mut named = match recorded(backend).await? {
                Some(missing) => missing.into_iter().map(|missing| missing.pointer).collect(),
                None => backend.pointers().await?,
            };
            named.extend(backend.new_pointers(incoming).await?);
            if named.is_empty() {
                return Ok(Vec::new());
            }
            let (_, wanted) = backend.large_store().await?.held_and_lacking(named).await?;
            if wanted.is_empty() {
                return Ok(Vec::new());
            }
            let intake = intake.insert(large_files::new_intake(yard, repo.vcs).await?);
            backend.fetch_large(transfer, &wanted, intake).await.map_err(with_remedy)
        };
        let missing = fetch.await.map(Some);
        Self { intake, missing }
    }

    /// Stores what has come, so that another attempt need not fetch it again, and then fails if the transfer did.
    pub async fn store(self, backend: &dyn Backend) -> Result<Carried> {
        let fetched = match &self.intake {
            Some(intake) => backend.large_store().await?.take(intake).await?.len(),
            None => 0,
        };
        let Some(mut missing) = self.missing? else { return search_anew(backend).await.map(|()| Carried::default()) };
        missing.sort_by(|one, other| one.pointer.cmp(&other.pointer));
        if recorded(backend).await?.as_ref() != Some(&missing) {
            let path = backend.control_folder().join(RECORD);
            let text = serde_json::to_vec(&missing)?;
            blocking(move || files::replace(&path, &text).doing("write the record of large files")).await?;
        }
        Ok(Carried { fetched, missing: Shortfall::of(&missing) })
    }
}

fn with_remedy(error: Error) -> Error {
    match error {
        Error::Upstream { message, passing: false } => {
            let message = format!("{message}. To pull without large files, give `mirror_large_files` as false");
            Error::Upstream { message, passing: false }
        }
        error => error,
    }
}

/// The missing ones as of the last pull, if that looked.
pub async fn recorded(backend: &dyn Backend) -> Result<Option<Vec<Missing>>> {
    let text = files::absent_as_none(tokio::fs::read(backend.control_folder().join(RECORD)).await);
    Ok(text.doing("read the record of large files")?.and_then(|text| serde_json::from_slice(&text).ok()))
}

/// Has the next pull search the whole history.
pub async fn search_anew(backend: &dyn Backend) -> Result<()> {
    let path = backend.control_folder().join(RECORD);
    blocking(move || files::remove(&path).doing("remove the record of large files")).await
}

/// What is wrong with a repository's large files. Those that its pulls leave out or report as missing are no damage.
///
/// Nor are pointers in a repository that has never held a large file, whose users keep them on another server.
pub async fn verify(repo: &Repo, backend: &dyn Backend) -> Result<Vec<String>> {
    let store = backend.large_store().await?;
    let damaged = store.damaged().await?;
    let mut findings: Vec<_> =
        damaged.iter().map(|id| format!("the large file {id} does not have that hash")).collect();
    if repo.mirrors_large_files && store.is_used().await? {
        let excused = recorded(backend).await?.unwrap_or_default();
        let mut lacking = large_files::lacking(backend).await?;
        lacking.retain(|pointer| excused.binary_search_by_key(&&pointer.id, |missing| &missing.pointer.id).is_err());
        findings.extend(lacking.iter().map(|pointer| format!("the large file {} is missing", pointer.id)));
    }
    Ok(findings)
}
