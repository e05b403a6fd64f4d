//! The files of a bare repository, where handling them directly beats starting `git`. All of this blocks.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use repoyard_base::files;

use crate::Stamp;

const CONFIG: &str = "[core]\n\trepositoryformatversion = 0\n\tfilemode = true\n\tbare = true\n";
/// Archives hold a revision's files as they are stored, whatever its `.gitattributes` say.
const NEUTRAL_ATTRIBUTES: &str = "* -export-ignore -export-subst -text -eol -ident -filter -working-tree-encoding\n";
const MOST_PACKS: usize = 30;
/// In one of the 256 folders, so about 2,000 in all.
const MOST_LOOSE_OBJECTS: usize = 8;

pub(super) fn init(path: &Path) -> io::Result<()> {
    // Kallithea serves no repository without `info`.
    for folder in ["info", "objects/info", "objects/pack", "refs/heads", "refs/tags"] {
        fs::create_dir_all(path.join(folder))?;
    }
    fs::write(path.join("config"), CONFIG)?;
    fs::write(path.join("HEAD"), "ref: refs/heads/master\n")
}

pub(super) fn init_neutral(path: &Path) -> io::Result<()> {
    init(path)?;
    fs::write(path.join("info/attributes"), NEUTRAL_ATTRIBUTES)?;
    files::sync_tree(path)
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

pub(crate) fn stamp(path: &Path) -> io::Result<String> {
    let mut stamp = Stamp::default();
    let mut loose = Vec::new();
    stamp.add(&fs::read(path.join("HEAD"))?);
    files_under(path, "refs".as_ref(), &mut loose)?;
    for name in loose {
        stamp.add(name.as_os_str().as_bytes());
        stamp.add_content(&path.join(name))?;
    }
    stamp.add_metadata(&path.join("packed-refs"))?;
    Ok(stamp.finish())
}

/// The loose objects and packs, relative to the repository. A pack's index comes after it, since that makes it visible.
pub(super) fn object_files(path: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in files::entries(&path.join("objects"))? {
        let name = entry.file_name();
        if name == "pack" || (name.len() == 2 && name.as_bytes().iter().all(u8::is_ascii_hexdigit)) {
            files_under(path, &Path::new("objects").join(name), &mut found)?;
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

/// Hard-links the objects of `from` into `to`, and returns their names and the folders that gained files.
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
    folders.push(to.join("objects"));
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
    let mut refs = Vec::new();
    files_under(path, "refs".as_ref(), &mut refs)?;
    let mut debris: Vec<_> = refs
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

pub(super) fn needs_repack(path: &Path) -> io::Result<bool> {
    let packs = files::entries(&path.join("objects/pack"))?
        .iter()
        .filter(|entry| entry.file_name().as_bytes().ends_with(b".pack"))
        .count();
    Ok(packs > MOST_PACKS || files::entries(&path.join("objects/17"))?.len() > MOST_LOOSE_OBJECTS)
}
