//! The files of a Mercurial repository, where handling them directly beats running `hg`. All of this blocks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use repoyard_base::files;
use repoyard_base::text::{decode_stored, parse_flag};

use crate::{RefMap, Stamp};

/// A format that every Mercurial since 4.7 reads, so that a root can go back to an older server.
const REQUIREMENTS: &str = "dotencode\nfncache\ngeneraldelta\nrevlogv1\nsparserevlog\nstore\n";

pub(super) fn init(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path.join(".hg/store"))?;
    fs::write(path.join(".hg/requires"), REQUIREMENTS)
}

pub(crate) fn stamp(path: &Path) -> io::Result<String> {
    let mut stamp = Stamp::default();
    let control = path.join(".hg");
    control.metadata()?;
    for name in ["store/00changelog.i", "00changelog.i", "store/obsstore", "store/phaseroots", "localtags"] {
        stamp.add_metadata(&control.join(name))?;
    }
    stamp.add_content(&bookmarks_file(path))?;
    Ok(stamp.finish())
}

fn is_filled(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.len() > 0)
}

/// The store, if the repository has one of its own.
pub(super) fn own_store(path: &Path) -> Option<PathBuf> {
    Some(path.join(".hg/store")).filter(|store| store.is_dir() && !path.join(".hg/sharedpath").exists())
}

/// The store, if reading its files gives what Mercurial would: no changeset is hidden.
pub(super) fn plain_store(path: &Path) -> Option<PathBuf> {
    own_store(path).filter(|store| !is_filled(&store.join("obsstore")))
}

pub(super) fn has_drafts(path: &Path) -> bool {
    own_store(path).is_none_or(|store| is_filled(&store.join("phaseroots")))
}

/// Whether a transaction was cut off.
pub(super) fn has_journal(path: &Path) -> bool {
    path.join(".hg/store/journal").exists()
}

pub(super) fn remove_locks(path: &Path) -> io::Result<()> {
    [".hg/wlock", ".hg/wlock.break", ".hg/store/lock", ".hg/store/lock.break"]
        .iter()
        .try_for_each(|name| files::remove(&path.join(name)))
}

/// Hard-links a store. Mercurial copies a linked file before it appends to it, so the two stay apart.
pub(super) fn link_store(source: &Path, target: &Path) -> io::Result<()> {
    let mut folders = vec![PathBuf::from(".hg/store")];
    let mut visited = 0;
    while let Some(folder) = folders.get(visited).cloned() {
        fs::create_dir_all(target.join(&folder))?;
        for entry in files::entries(&source.join(&folder))? {
            folders.extend(entry.file_type()?.is_dir().then(|| folder.join(entry.file_name())));
        }
        visited += 1;
    }
    files::in_parallel(&folders, |folder| {
        let is_passing =
            |name: &OsStr| *folder == folders[0] && (name.as_bytes().starts_with(b"undo") || name == "lock");
        files::link_files(&source.join(folder), &target.join(folder), |name| !is_passing(name))
    })?;
    for name in [".hg/requires", ".hg/bookmarks"] {
        if let Some(content) = files::absent_as_none(fs::read(source.join(name)))? {
            fs::write(target.join(name), content)?;
        }
    }
    Ok(())
}

/// Flushes what was written to the store since `start`, which Mercurial leaves to the operating system.
pub(super) fn sync_since(folder: &Path, start: i64) -> io::Result<()> {
    files::sync_where(folder, |found| found.ctime() >= start)
}

fn bookmarks_file(path: &Path) -> PathBuf {
    Some(path.join(".hg/store/bookmarks")).filter(|file| file.exists()).unwrap_or_else(|| path.join(".hg/bookmarks"))
}

pub(super) fn read_bookmarks(path: &Path) -> io::Result<RefMap> {
    let text = decode_stored(&files::absent_as_none(fs::read(bookmarks_file(path)))?.unwrap_or_default());
    Ok(text
        .lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(id, name)| (name.to_owned(), id.to_owned()))
        .collect())
}

pub(super) fn write_bookmarks(path: &Path, bookmarks: &RefMap) -> io::Result<()> {
    files::replace(
        &bookmarks_file(path),
        bookmarks.iter().map(|(name, id)| format!("{id} {name}\n")).collect::<String>().as_bytes(),
    )
}

/// One value from the repository's own config, which is read as data and never given to Mercurial.
pub(super) fn setting(path: &Path, section: &str, key: &str) -> Option<String> {
    let text = decode_stored(&fs::read(path.join(".hg/hgrc")).ok()?);
    let mut current = "";
    let mut found = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        match (line.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']')), line.split_once('=')) {
            (Some(name), _) => current = name,
            (_, Some((name, value))) if current == section && name.trim_end() == key => {
                found = Some(value.trim().to_owned())
            }
            _ => {}
        }
    }
    found
}

/// Whether pushed changesets become public.
pub(super) fn is_publishing(path: &Path) -> bool {
    setting(path, "phases", "publish").and_then(|value| parse_flag(&value).ok()).unwrap_or(true)
}
