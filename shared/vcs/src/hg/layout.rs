//! The files of a Mercurial repository, where handling them directly beats running `hg`. All of this blocks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use repoyard_base::files;
use repoyard_base::text::decode_stored;

use crate::{RefMap, Stamp};

/// A format that every Mercurial since 4.7 reads, so that a root can go back to an older server.
const REQUIREMENTS: &str = "dotencode\nfncache\ngeneraldelta\nrevlogv1\nsparserevlog\nstore\n";

pub(super) fn init(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path.join(".hg/store"))?;
    fs::write(path.join(".hg/requires"), REQUIREMENTS)
}

/// The requirements under which the changelog and manifest are plain revlogs, in the store.
const UNDERSTOOD: [&str; 13] = [
    "dotencode",
    "fncache",
    "generaldelta",
    "revlogv1",
    "sparserevlog",
    "store",
    "share-safe",
    "revlog-compression-zstd",
    "persistent-nodemap",
    "dirstate-v2",
    "bookmarksinstore",
    "internal-phase-2",
    LARGEFILES,
];
const LARGEFILES: &str = "largefiles";
/// The first of the phases that are not shared.
const SECRET: u32 = 2;

fn read_or_empty(path: &Path) -> io::Result<Vec<u8>> {
    Ok(files::absent_as_none(fs::read(path))?.unwrap_or_default())
}

/// For a share, the `.hg` folder that has its store, as it is written. It may be relative to the share's own.
pub(crate) fn shared_path(path: &Path) -> io::Result<Option<PathBuf>> {
    let text = files::absent_as_none(fs::read(path.join(".hg/sharedpath")))?;
    Ok(text.map(|text| OsStr::from_bytes(text.trim_ascii_end()).into()))
}

/// The `.hg` folder that has the store.
pub(super) fn store_owner(path: &Path) -> io::Result<PathBuf> {
    let control = path.join(".hg");
    Ok(shared_path(path)?.map(|shared| control.join(shared)).unwrap_or(control))
}

/// The oldest format has no folder of that name.
pub(super) fn store(path: &Path) -> io::Result<PathBuf> {
    let owner = store_owner(path)?;
    Ok(Some(owner.join("store")).filter(|store| store.is_dir()).unwrap_or(owner))
}

pub(super) fn requirements(path: &Path) -> io::Result<Vec<String>> {
    let text =
        [read_or_empty(&path.join(".hg/requires"))?, read_or_empty(&store(path)?.join("requires"))?].join(&b'\n');
    Ok(String::from_utf8_lossy(&text).split_whitespace().map(str::to_owned).collect())
}

/// Whether any changeset has had a large file.
pub(super) fn has_standins(path: &Path) -> io::Result<bool> {
    let store = store(path)?;
    // As the store's formats spell the folder, for short and for very long paths.
    Ok(["data/~2ehglf", "data/.hglf", "dh/~2ehglf", "dh/.hglf"].iter().any(|folder| store.join(folder).is_dir()))
}

/// Marks a repository that has got its first large file, as Mercurial's extension would.
pub(super) fn note_standins(path: &Path) -> io::Result<()> {
    if !has_standins(path)? {
        return Ok(());
    }
    let found = requirements(path)?;
    if found.iter().any(|one| one == LARGEFILES) {
        return Ok(());
    }
    let folder = if found.iter().any(|one| one == "share-safe") { store(path)? } else { path.join(".hg") };
    let file = folder.join("requires");
    files::replace(&file, &[read_or_empty(&file)?, format!("{LARGEFILES}\n").into_bytes()].concat())
}

/// Whether it has a store of its own, in a format that we know.
pub(crate) fn is_ordinary(path: &Path) -> bool {
    let is_understood = |found: Vec<String>| found.iter().all(|one| UNDERSTOOD.contains(&one.as_str()));
    requirements(path).is_ok_and(is_understood) && path.join(".hg/store").is_dir()
}

pub(crate) fn stamp(path: &Path) -> io::Result<String> {
    let mut stamp = Stamp::default();
    let owner = store_owner(path)?;
    owner.metadata()?;
    for name in ["store/00changelog.i", "00changelog.i", "store/obsstore", "store/phaseroots"] {
        stamp.add_metadata(&owner.join(name))?;
    }
    stamp.add_metadata(&path.join(".hg/localtags"))?;
    stamp.add_content(&bookmarks_file(path)?)?;
    // Only where they apply, so that the stamps which the first release stored for all others still hold.
    if has_hgrc(path) {
        stamp.add_metadata(&path.join(".hg/hgrc"))?;
    }
    if has_secrets(&owner.join("store")) {
        stamp.add(b"secrets");
    }
    Ok(stamp.finish())
}

/// As [`stamp`], but it also changes with the format, and never comes back.
pub(super) fn version(path: &Path) -> io::Result<String> {
    let mut version = Stamp::default();
    version.add(format!("{} {:?}", stamp(path)?, requirements(path)?).as_bytes());
    version.add_metadata(&bookmarks_file(path)?)?;
    Ok(version.finish())
}

fn is_filled(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.len() > 0)
}

/// Whether it may have settings, of its own or from the repository that it shares.
pub(super) fn has_hgrc(path: &Path) -> bool {
    is_filled(&path.join(".hg/hgrc")) || path.join(".hg/sharedpath").exists()
}

/// False only if its hgrc is plainly what `hg clone` leaves: comments, paths and a user name. On anything else, ask Mercurial.
pub(super) fn may_have_settings(path: &Path) -> io::Result<bool> {
    let text = String::from_utf8_lossy(&read_or_empty(&path.join(".hg/hgrc"))?).into_owned();
    let mut section = "";
    let is_idle = |line| match line {
        "[paths]" | "[ui]" => {
            section = line;
            true
        }
        _ if line.is_empty() || line.starts_with('#') => true,
        _ => [("[paths]", "default = "), ("[ui]", "username = ")]
            .iter()
            .any(|(place, start)| section == *place && line.starts_with(start)),
    };
    Ok(path.join(".hg/sharedpath").exists() || !text.split(['\n', '\r']).all(is_idle))
}

pub(super) fn inherits_settings(path: &Path) -> io::Result<bool> {
    let includes = String::from_utf8_lossy(&read_or_empty(&path.join(".hg/hgrc"))?).contains("%include");
    Ok(includes || shared_path(path)?.is_some())
}

/// The first changesets of each phase but the public one.
pub(super) fn phase_roots(store: &Path) -> io::Result<Vec<(u32, String)>> {
    let text = read_or_empty(&store.join("phaseroots"))?;
    let parse = |line: &str| {
        let (phase, root) = line.split_once(' ').unwrap_or_default();
        (phase.parse().unwrap_or(SECRET), root.to_owned())
    };
    Ok(String::from_utf8_lossy(&text).lines().map(parse).collect())
}

/// Shelved and archived changesets count too.
fn has_secrets(store: &Path) -> bool {
    !phase_roots(store).is_ok_and(|roots| roots.iter().all(|(phase, _)| *phase < SECRET))
}

/// Whether a copy of the store's files holds no more and no less than a clone would.
pub(super) fn can_be_linked(path: &Path) -> bool {
    is_ordinary(path) && !has_secrets(&path.join(".hg/store")) && !has_journal(path)
}

/// The store, if reading its files gives what Mercurial would serve.
pub(super) fn plain_store(path: &Path) -> Option<PathBuf> {
    let store = path.join(".hg/store");
    (is_ordinary(path) && !is_filled(&store.join("obsstore")) && !has_secrets(&store)).then_some(store)
}

/// Whether a transaction was cut off.
pub(super) fn has_journal(path: &Path) -> bool {
    store(path).is_ok_and(|store| store.join("journal").exists())
}

pub(super) fn remove_locks(path: &Path) -> io::Result<()> {
    let mut locks = vec![path.join(".hg/wlock"), store(path)?.join("lock")];
    // A share that has its bookmarks there takes this one too.
    locks.push(store_owner(path)?.join("wlock"));
    locks.dedup();
    locks.iter().flat_map(|lock| [lock.clone(), lock.with_extension("break")]).try_for_each(|lock| files::remove(&lock))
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

/// Flushes what was written since `start`, which Mercurial leaves to the operating system.
pub(super) fn sync_since(path: &Path, start: i64) -> io::Result<()> {
    let mut folders = vec![path.join(".hg"), store_owner(path)?];
    folders.dedup();
    folders.iter().try_for_each(|folder| files::sync_where(folder, |found| found.ctime() >= start))
}

fn bookmarks_file(path: &Path) -> io::Result<PathBuf> {
    let control = path.join(".hg");
    if requirements(path)?.iter().any(|requirement| requirement == "bookmarksinstore") {
        return Ok(store(path)?.join("bookmarks"));
    }
    let shares_them =
        read_or_empty(&control.join("shared"))?.split(|&byte| byte == b'\n').any(|line| line == b"bookmarks");
    Ok(if shares_them { store_owner(path)? } else { control }.join("bookmarks"))
}

pub(super) fn read_bookmarks(path: &Path) -> io::Result<RefMap> {
    let text = decode_stored(&files::absent_as_none(fs::read(bookmarks_file(path)?))?.unwrap_or_default());
    Ok(text
        .lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(id, name)| (name.to_owned(), id.to_owned()))
        .collect())
}

pub(super) fn write_bookmarks(path: &Path, bookmarks: &RefMap) -> io::Result<()> {
    files::replace(
        &bookmarks_file(path)?,
        bookmarks.iter().map(|(name, id)| format!("{id} {name}\n")).collect::<String>().as_bytes(),
    )
}
