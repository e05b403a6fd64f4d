//! What can be read of a repository at a URL: feeds, diffs, raw files and archives.

mod content;
mod download;
mod feed;
mod location;

use axum::http::StatusCode;
use axum::response::Response;
use repoyard_base::text::{closest, decode_path};
use repoyard_base::{Error, Result};
use repoyard_vcs::DiffStyle;

pub use self::content::{is_image, raw_changes};
pub use self::feed::{journal, public_journal};
pub use self::location::Location;
use crate::http::{Presented, Problem, Visit};

#[derive(Clone, Copy, PartialEq, Eq)]
enum View {
    Diff,
    Patch,
    DiffDownload,
    Raw,
    RawDownload,
    Archive,
}

/// Each view's first path part, and its name in `api_access_controllers_whitelist`.
const VIEWS: [(&str, View, &str); 7] = [
    ("changeset-diff", View::Diff, "ChangesetController:changeset_raw"),
    ("raw-changeset", View::Diff, "ChangesetController:changeset_raw"),
    ("changeset-patch", View::Patch, "ChangesetController:changeset_patch"),
    ("changeset-download", View::DiffDownload, "ChangesetController:changeset_download"),
    ("raw", View::Raw, "FilesController:raw"),
    ("rawfile", View::RawDownload, "FilesController:rawfile"),
    ("archive", View::Archive, "FilesController:archivefile"),
];

pub fn check_whitelist(entries: &[String]) -> Result<()> {
    let names = VIEWS.map(|(_, _, name)| name);
    let is_known = |entry: &&String| {
        entry.starts_with("FeedController:") || names.iter().any(|name| name.eq_ignore_ascii_case(entry))
    };
    let Some(unknown) = entries.iter().find(|entry| !is_known(entry)) else { return Ok(()) };
    let hint = closest(unknown, names)
        .map_or_else(|| format!("the views are {}", names[1..].join(", ")), |name| format!("did you mean `{name}`?"));
    Err(Error::Setup(format!(
        "the setting `api_access_controllers_whitelist` names the unknown view `{unknown}`; {hint}"
    )))
}

/// `None` if the address is no view's.
pub async fn serve(visit: &Visit) -> Result<Option<Response>, Problem> {
    let parts: Vec<_> = visit.rest.iter().map(|part| decode_path(part)).collect();
    let (first, rest) = parts.split_first().map_or(("", &[][..]), |(first, rest)| (first.as_str(), rest));
    if let ("feed", [format]) = (first, rest) {
        return feed::of_repository(visit, format).await.map(Some);
    }
    // `archive.zip` is an archive without a revision.
    let (first, target) =
        match first.strip_prefix("archive").filter(|suffix| suffix.starts_with('.') && rest.is_empty()) {
            Some(suffix) => ("archive", suffix.to_owned()),
            None => (first, rest.join("/")),
        };
    let view = VIEWS.iter().find(|(part, ..)| *part == first);
    require_key_allowed(visit, view.map(|(.., name)| *name))?;
    let Some(&(_, view, _)) = view else { return Ok(None) };
    let response = match view {
        View::Diff => content::diff(visit, &target, DiffStyle::Plain, false).await,
        View::Patch => content::diff(visit, &target, DiffStyle::Patch, false).await,
        View::DiffDownload => content::diff(visit, &target, DiffStyle::Plain, true).await,
        View::Raw | View::RawDownload => content::file(visit, view == View::RawDownload).await,
        View::Archive => content::archive(visit, &target).await,
    };
    response.map(Some)
}

fn require_key_allowed(visit: &Visit, view: Option<&str>) -> Result<(), Problem> {
    let listed = &visit.app.yard.settings.api_access_controllers_whitelist;
    let is_listed = view.is_some_and(|view| listed.iter().any(|name| name.eq_ignore_ascii_case(view)));
    if matches!(visit.presented, Presented::QueryKey(_)) && !is_listed && !visit.app.dialect.key_opens_every_view {
        let remedy =
            view.map(|view| format!(", or add {view} to `api_access_controllers_whitelist`")).unwrap_or_default();
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            format!("This view does not take ?api_key=. Send the header Authorization: Bearer KEY{remedy}"),
        ));
    }
    Ok(())
}
