//! Small durable file operations. All of them block.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::{linkat, syncfs};

const MOST_SINGLE_FLUSHES: usize = 500;

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), sync)
}

/// Flushes a new tree. Hard-linked files are skipped: their content was flushed under the other name.
pub fn sync_tree(folder: &Path) -> io::Result<()> {
    sync_where(folder, |found| found.is_dir() || found.nlink() == 1)
}

/// Flushes those files and folders of a tree that `is_dirty` picks.
pub fn sync_where(top: &Path, is_dirty: impl Fn(&fs::Metadata) -> bool) -> io::Result<()> {
    let mut folders = vec![top.to_owned()];
    let mut dirty = vec![top.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in entries(&folder)? {
            // Readers of a Mercurial repository replace its cache files at any time.
            let Some(found) = absent_as_none(entry.metadata())?.filter(|found| found.is_dir() || found.is_file())
            else {
                continue;
            };
            folders.extend(found.is_dir().then(|| entry.path()));
            dirty.extend(is_dirty(&found).then(|| entry.path()));
        }
    }
    // One flush of the whole file system is far quicker than thousands, though it also waits for others' data.
    if dirty.len() > MOST_SINGLE_FLUSHES {
        return Ok(syncfs(File::open(top)?)?);
    }
    in_parallel(&dirty, |path| absent_as_none(sync(path)).map(drop))
}

/// The space that a tree's files and folders take.
pub fn size_on_disk(top: &Path) -> io::Result<u64> {
    let mut folders = vec![top.to_owned()];
    let mut blocks = 0;
    while let Some(folder) = folders.pop() {
        for entry in entries(&folder)? {
            let Some(found) = absent_as_none(entry.metadata())? else { continue };
            folders.extend(found.is_dir().then(|| entry.path()));
            blocks += found.blocks();
        }
    }
    Ok(512 * blocks)
}

/// Spreads work over a few threads. Flushes that overlap share the disk's round trips.
pub fn in_parallel<T: Sync>(items: &[T], work: impl Fn(&T) -> io::Result<()> + Sync) -> io::Result<()> {
    const MOST_THREADS: usize = 4;
    const ITEMS_PER_THREAD: usize = 6;
    let next = AtomicUsize::new(0);
    let share = || std::iter::from_fn(|| items.get(next.fetch_add(1, Ordering::Relaxed))).try_for_each(&work);
    thread::scope(|scope| {
        // If no thread can be started, this one does it all.
        let helpers = (1..MOST_THREADS.min(items.len() / ITEMS_PER_THREAD))
            .filter_map(|_| thread::Builder::new().spawn_scoped(scope, share).ok());
        let helpers: Vec<_> = helpers.collect();
        let own = share();
        helpers
            .into_iter()
            .map(|helper| helper.join().unwrap_or_else(|_| Err(io::Error::other("a thread panicked"))))
            .fold(own, Result::and)
    })
}

/// Hard-links the files of `from` that `is_wanted` picks into `to`, or copies them where that is not possible.
pub fn link_files(from: &Path, to: &Path, is_wanted: impl Fn(&OsStr) -> bool) -> io::Result<()> {
    // Relative to open folders, so that the kernel does not walk both paths for every file.
    let source = File::open(from)?;
    let target = File::open(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let name = entry.file_name();
        if entry.file_type()?.is_file()
            && is_wanted(&name)
            && linkat(&source, &*name, &target, &*name, AtFlags::empty()).is_err()
        {
            link_or_copy(&entry.path(), &to.join(name))?;
        }
    }
    Ok(())
}

/// Creates a folder and those above it, durably.
pub fn create_dirs(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    folder.parent().map_or(Ok(()), create_dirs)?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && folder.is_dir() => Ok(()),
        created => created.and_then(|()| sync_parent(folder)),
    }
}

pub fn create_private_dir(folder: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Replaces a file's content in one step. Writers of one file must take turns.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let write = File::create(&draft).and_then(|mut file| file.write_all(content).and_then(|()| file.sync_all()));
    if let Err(error) = write {
        fs::remove_file(&draft).ok();
        return Err(error);
    }
    fs::rename(&draft, path)?;
    sync_parent(path)
}

/// Renames, but never onto something that exists.
pub fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    match renameat2(AT_FDCWD, from, AT_FDCWD, to, RenameFlags::RENAME_NOREPLACE) {
        // NFS lacks the flag. A plain rename of a folder can replace only an empty folder.
        Err(Errno::EINVAL | Errno::ENOSYS) => fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

/// Hard-links a file, or copies it where that is not possible.
pub fn link_or_copy(from: &Path, to: &Path) -> io::Result<()> {
    match fs::hard_link(from, to) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            let draft = to.with_file_name(format!("tmp_copy_{}", rand::random::<u64>()));
            fs::copy(from, &draft).and_then(|_| sync(&draft)).and_then(|()| fs::rename(&draft, to))
        }
        _ => Ok(()),
    }
}

/// Removes a file, link or tree, if there is one.
pub fn remove(path: &Path) -> io::Result<()> {
    let removed = path
        .symlink_metadata()
        .and_then(|found| if found.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) });
    absent_as_none(removed).map(drop)
}

pub fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}

/// A folder's entries; none if it does not exist.
pub fn entries(folder: &Path) -> io::Result<Vec<fs::DirEntry>> {
    absent_as_none(fs::read_dir(folder))?.map_or(Ok(Vec::new()), Iterator::collect)
}

/// Makes sure a private SQLite file exists, and returns a lock that other starting processes wait for.
pub fn prepare_database(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), create_private_dir)?;
    let create = |path: &Path| File::options().append(true).create(true).mode(0o600).open(path);
    let lock = create(&path.with_extension("lock"))?;
    let deadline = Instant::now() + Duration::from_secs(60);
    while let Err(error) = lock.try_lock() {
        if !matches!(error, TryLockError::WouldBlock) || Instant::now() > deadline {
            return Err(io::Error::other(format!("another process is opening it: {error}")));
        }
        thread::sleep(Duration::from_millis(10));
    }
    // Closing any descriptor of an open database would drop this process's SQLite locks on it.
    if !path.exists() {
        create(path)?;
    }
    Ok(lock)
}
