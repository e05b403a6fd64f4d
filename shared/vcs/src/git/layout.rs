//! The files of a bare repository, where handling them directly beats starting `git`. All of this blocks.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use repoyard_base::clock::Time;
use repoyard_base::files;

use crate::Stamp;

const CONFIG: &str = "[core]\n\trepositoryformatversion = 0\n\tfilemode = true\n\tbare = true\n";
pub(super) const UPKEEP_RECORD: &str = "repoyard-upkeep.json";

pub(super) fn init(path: &Path) -> io::Result<()> {
    // Kallithea serves no repository without `info`.
    for folder in ["info", "objects/info", "objects/pack", "refs/heads", "refs/tags"] {
        fs::create_dir_all(path.join(folder))?;
    }
    fs::write(path.join("config"), CONFIG)?;
    fs::write(path.join("HEAD"), "ref: refs/heads/master\n")
}

/// The files under `folder` at any depth, sorted and relative to `base`.
fn files_under(base: &Path, folder: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    let mut entries = files::entries(&base.join(folder))?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let name = folder.join(entry.file_name());
        if entry.file_type()?.is_dir() { files_under(base, &name, found)? } else { found.push(name) }
    }
    Ok(())
}

/// The files under `refs`, relative to the repository.
pub(super) fn loose_refs(path: &Path) -> io::Result<Vec<PathBuf>> {
    let mut loose = Vec::new();
    files_under(path, "refs".as_ref(), &mut loose).map(|()| loose)
}

pub(crate) fn stamp(path: &Path) -> io::Result<String> {
    let mut stamp = Stamp::default();
    stamp.add(&fs::read(path.join("HEAD"))?);
    for name in loose_refs(path)? {
        stamp.add(name.as_os_str().as_bytes());
        stamp.add_content(&path.join(name))?;
    }
    stamp.add_metadata(&path.join("packed-refs"))?;
    // Only if there is one, so that the stamps which the first release stored for all others still hold.
    if let Some(shallow) = read_shallow(path)? {
        stamp.add(&shallow);
    }
    Ok(stamp.finish())
}

/// As [`stamp`], but it also changes with the config and when objects are pruned, and never comes back.
pub(super) fn version(path: &Path) -> io::Result<String> {
    let mut version = Stamp::default();
    version.add(stamp(path)?.as_bytes());
    let files = ["HEAD", "config", UPKEEP_RECORD].map(|name| path.join(name));
    ref_folders(path)?.iter().chain(&files).try_for_each(|file| version.add_metadata(file))?;
    Ok(version.finish())
}

fn subfolders(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let is_folder = |entry: &&fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_dir());
    Ok(files::entries(folder)?.iter().filter(is_folder).map(fs::DirEntry::path).collect())
}

/// `refs` and all folders below it, each after the one that it is in.
pub(super) fn ref_folders(path: &Path) -> io::Result<Vec<PathBuf>> {
    let mut folders = vec![path.join("refs")];
    let mut visited = 0;
    while let Some(folder) = folders.get(visited) {
        folders.extend(subfolders(folder)?);
        visited += 1;
    }
    Ok(folders)
}

/// The list of commits whose parents are absent on purpose.
pub(super) fn read_shallow(path: &Path) -> io::Result<Option<Vec<u8>>> {
    files::absent_as_none(fs::read(path.join("shallow")))
}

pub(super) fn copy_shallow(from: &Path, to: &Path) -> io::Result<()> {
    match read_shallow(from)? {
        Some(shallow) if read_shallow(to)?.as_ref() != Some(&shallow) => files::replace(&to.join("shallow"), &shallow),
        _ => Ok(()),
    }
}

/// Whether it has all its objects itself, and uses no extension of the format.
pub(crate) fn is_ordinary(path: &Path) -> bool {
    let config = String::from_utf8_lossy(&fs::read(path.join("config")).unwrap_or_default()).to_lowercase();
    !config.contains("[extensions") && !config.contains("promisor") && !path.join("objects/info/alternates").exists()
}

/// Makes a repository that shows the refs and objects of the one at `path`, but has none of its config.
pub(super) fn init_view(view: &Path, path: &Path) -> io::Result<()> {
    fs::create_dir_all(view.join("info"))?;
    fs::write(view.join("config"), CONFIG)?;
    fs::copy(path.join("HEAD"), view.join("HEAD"))?;
    let shown = ["objects", "refs", "packed-refs", "shallow", "info/attributes"];
    shown.into_iter().try_for_each(|name| std::os::unix::fs::symlink(path.join(name), view.join(name)))
}

/// Flushes the folders that have changed since `start`. Git flushes its files, but not the renames that put them in place.
pub(super) fn sync_folders(path: &Path, start: Time) -> io::Result<()> {
    let folders = [subfolders(&path.join("objects"))?, vec![path.join("objects"), path.to_owned()], ref_folders(path)?];
    let mut folders = folders.concat();
    // File times come from a coarser clock, and on a shared disk from another machine's.
    folders.retain(|folder| folder.metadata().is_ok_and(|found| found.ctime() >= start.0 / 1000 - 2));
    files::in_parallel(&folders, |folder| files::absent_as_none(files::sync(folder)).map(drop))
}

/// The loose objects and packs, relative to their folder. A pack's index comes after it, since that makes it visible.
pub(super) fn object_files(objects: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in files::entries(objects)? {
        let name = entry.file_name();
        if name == "pack" || (name.len() == 2 && name.as_bytes().iter().all(u8::is_ascii_hexdigit)) {
            files_under(objects, name.as_ref(), &mut found)?;
        }
    }
    let is_object = |name: &PathBuf| match name.extension() {
        Some(extension) => ["pack", "idx", "rev", "bitmap"].iter().any(|known| extension == *known),
        None => name.file_name().is_some_and(|name| name.len() == 38),
    };
    found.retain(|name| is_object(name) && !name.file_name().is_some_and(|name| is_temporary(name.as_bytes())));
    found.sort_by_key(|name| name.extension().is_some_and(|extension| extension == "idx"));
    Ok(found)
}

/// Hard-links one folder of objects into another, and returns their names and the folders that gained files.
pub(super) fn link_objects(from: &Path, to: &Path) -> io::Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let names = object_files(from)?;
    let mut folders = Vec::new();
    for name in &names {
        let folder = to.join(name.parent().unwrap_or(name));
        if folders.last() != Some(&folder) {
            fs::create_dir_all(&folder)?;
            folders.push(folder);
        }
        files::link_or_copy(&from.join(name), &to.join(name))?;
    }
    folders.push(to.to_owned());
    Ok((names, folders))
}

/// As [`link_objects`], into a live repository: they are on disk before any ref points at them.
pub(super) fn import_objects(from: &Path, to: &Path) -> io::Result<Vec<PathBuf>> {
    let (names, folders) = link_objects(from, to)?;
    folders.iter().try_for_each(|folder| files::sync(folder))?;
    Ok(names)
}

fn is_temporary(name: &[u8]) -> bool {
    name.starts_with(b"tmp_") || name.starts_with(b".tmp-") || name.starts_with(b"incoming-")
}

/// Removes lock files, unfinished packs and quarantined pushes.
pub(super) fn remove_debris(path: &Path) -> io::Result<()> {
    let mut debris: Vec<_> = loose_refs(path)?
        .into_iter()
        .filter(|name| name.as_os_str().as_bytes().ends_with(b".lock"))
        .map(|name| path.join(name))
        .collect();
    for folder in ["", "objects", "objects/pack", "objects/info"] {
        for entry in files::entries(&path.join(folder))? {
            let name = entry.file_name();
            if name.as_bytes().ends_with(b".lock")
                || name == "packed-refs.new"
                || (!folder.is_empty() && is_temporary(name.as_bytes()))
            {
                debris.push(entry.path());
            }
        }
    }
    debris.iter().try_for_each(|path| files::remove(path))
}
