//! Repositories that use other repositories' objects, through `objects/info/alternates`. All of this blocks.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use repoyard_base::files;

use super::layout;

const FILE: &str = "info/alternates";
/// As in Git.
const MOST_DEPTH: usize = 5;

/// The folders that a folder of objects borrows from, as they are written.
pub(crate) fn alternates(objects: &Path) -> io::Result<Vec<PathBuf>> {
    let text = files::absent_as_none(fs::read(objects.join(FILE)))?.unwrap_or_default();
    let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty() && !line.starts_with(b"#"));
    Ok(lines.map(|line| OsStr::from_bytes(line).into()).collect())
}

/// Also those that they borrow from in turn. Fails if one is missing.
pub(super) fn all_lenders(objects: &Path) -> io::Result<Vec<PathBuf>> {
    let mut all = Vec::new();
    let mut borrowers = vec![objects.canonicalize()?];
    for _ in 0..=MOST_DEPTH {
        let mut lenders = Vec::new();
        for borrower in &borrowers {
            for written in alternates(borrower)? {
                let missing =
                    |_| io::Error::other(format!("it borrows objects from {}, which is missing", written.display()));
                lenders.push(borrower.join(&written).canonicalize().map_err(missing)?);
            }
        }
        lenders.retain(|lender| !all.contains(lender));
        all.extend(lenders.clone());
        borrowers = lenders;
    }
    Ok(all)
}

/// Hard-links all that `borrower` borrows into `to`.
pub(super) fn link_borrowed(borrower: &Path, to: &Path) -> io::Result<()> {
    for lender in all_lenders(borrower)? {
        // The lender is not locked. If it is repacked meanwhile, its new pack is there before the old ones go.
        let is_whole = |linked: io::Result<Vec<PathBuf>>| {
            Ok(files::absent_as_none(linked)? == Some(layout::object_files(&lender)?))
        };
        let mut attempts = (0..MOST_DEPTH).map(|_| is_whole(layout::import_objects(&lender, to)));
        attempts
            .find(|whole| !matches!(whole, Ok(false)))
            .unwrap_or_else(|| Err(io::Error::other("its lender keeps changing")))?;
    }
    Ok(())
}

/// Safe beside readers, and to run again after a crash.
pub(super) fn stand_alone(objects: &Path) -> io::Result<()> {
    if alternates(objects)?.is_empty() {
        return Ok(());
    }
    link_borrowed(objects, objects)?;
    // Its chain may name files that only the lender has.
    files::remove(&objects.join("info/commit-graphs"))?;
    fs::remove_file(objects.join(FILE))?;
    files::sync(&objects.join("info"))
}
