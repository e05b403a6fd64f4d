//! The journal of one transaction's directory moves, from which they can be undone. All of this blocks.
//!
//! Whoever makes or undoes the moves holds the journal's lock. Until it is settled, nobody else touches its names.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use repoyard_base::ids::RepoId;
use repoyard_base::{Error, IoContext, Result, files};
use serde::{Deserialize, Serialize};

use super::locks::JOURNAL_BYTES;
use super::{Lock, Storage};

const FOLDER: &str = "moves";
/// The first release had one journal at a time, here.
const SOLE_JOURNAL: &str = "moves.json";

/// A rename. Both names are relative to the root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    pub from: String,
    pub to: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Journal {
    pub id: i64,
    /// Each move with the inode it moves, so that undoing never takes what someone else put there.
    pub moves: Vec<(Move, u64)>,
    /// The repositories that its transaction had to itself. None if that had the whole site.
    #[serde(default)]
    pub repos: Vec<RepoId>,
}

impl Journal {
    /// Whether it moves `name`, or something above or below it.
    pub fn concerns(&self, name: &str) -> bool {
        let overlaps = |other: &str| Path::new(name).starts_with(other) || Path::new(other).starts_with(name);
        self.moves.iter().any(|(step, _)| overlaps(&step.from) || overlaps(&step.to))
    }
}

impl Storage {
    fn journal_file(&self, id: i64) -> PathBuf {
        self.own(FOLDER).join(format!("{id}.json"))
    }

    /// The journals that have not been settled.
    pub(crate) fn journals(&self) -> Result<Vec<Journal>> {
        const DOING: &str = "read the move journals";
        let listed = files::entries(&self.own(FOLDER)).doing(DOING)?.into_iter().map(|entry| entry.path());
        let mut journals = Vec::new();
        for path in
            listed.chain([self.own(SOLE_JOURNAL)]).filter(|path| path.extension().is_some_and(|kind| kind == "json"))
        {
            if let Some(text) = files::absent_as_none(fs::read(path)).doing(DOING)? {
                journals.push(serde_json::from_slice(&text)?);
            }
        }
        Ok(journals)
    }

    /// `None` while someone is at work on the journal.
    pub(crate) fn lock_journal(&self, id: i64) -> Result<Option<Lock>> {
        self.try_lock(JOURNAL_BYTES | (id & (JOURNAL_BYTES - 1)))
    }

    pub(crate) fn with_inode(&self, step: Move) -> Result<(Move, u64)> {
        let inode = self.inode(&step.from).and_then(|inode| inode.ok_or(ErrorKind::NotFound.into()));
        let inode = inode.doing(&format!("move `{}`", step.from))?;
        Ok((step, inode))
    }

    pub(crate) fn write_journal(&self, journal: &Journal) -> Result<Lock> {
        let lock =
            self.lock_journal(journal.id)?.ok_or_else(|| Error::Busy("a journal's name was taken".to_owned()))?;
        let text = serde_json::to_vec(journal)?;
        let write =
            files::create_dirs(&self.own(FOLDER)).and_then(|()| files::replace(&self.journal_file(journal.id), &text));
        write.doing("write to the repository root").map(|()| lock)
    }

    /// Makes some of a journal's moves, and flushes them.
    pub(crate) fn perform(&self, moves: &[(Move, u64)]) -> Result<()> {
        for (step, _) in moves {
            self.rename(&step.from, &step.to).doing(&format!("move data to `{}`", step.to))?;
        }
        self.flush(moves)
    }

    /// Undoes the moves that were made, and removes the journal.
    pub(crate) fn undo(&self, journal: &Journal) -> Result<()> {
        // Someone else may have settled it since it was read.
        if !self.journals()?.iter().any(|other| other.id == journal.id) {
            return Ok(());
        }
        for (step, inode) in journal.moves.iter().rev() {
            let doing = format!("move `{}` back to `{}`", step.to, step.from);
            if self.inode(&step.to).doing(&doing)? == Some(*inode) {
                tracing::warn!(from = step.to, to = step.from, "undoing a move that the database did not commit");
                self.rename(&step.to, &step.from).doing(&doing)?;
            }
        }
        self.flush(&journal.moves)?;
        self.forget_journal(journal.id)?;
        // Were it to come back after a power cut, it could undo a later move of the same folder.
        files::absent_as_none(files::sync(&self.own(FOLDER))).map(drop).doing("remove a move journal")
    }

    pub(crate) fn forget_journal(&self, id: i64) -> Result<()> {
        let own = self.journal_file(id);
        let is_sole = || {
            let text = fs::read(self.own(SOLE_JOURNAL)).unwrap_or_default();
            serde_json::from_slice(&text).is_ok_and(|sole: Journal| sole.id == id)
        };
        files::remove(&if !own.exists() && is_sole() { self.own(SOLE_JOURNAL) } else { own })
            .doing("remove a move journal")
    }

    fn inode(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(files::absent_as_none(self.path(name).symlink_metadata())?.map(|found| found.ino()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let to = self.path(to);
        to.parent().map_or(Ok(()), files::create_dirs)?;
        // An empty folder is no data, and may be what a deleted group or an undone move left.
        fs::remove_dir(&to).ok();
        files::rename_to_free_name(&self.path(from), &to)
    }

    /// Flushes each folder once, however many of the moves changed it.
    fn flush(&self, moves: &[(Move, u64)]) -> Result<()> {
        let names = moves.iter().flat_map(|(step, _)| [&step.from, &step.to]);
        let folders: BTreeSet<_> = names.filter_map(|name| Some(self.path(name).parent()?.to_owned())).collect();
        let flush = |folder: &PathBuf| files::absent_as_none(files::sync(folder)).map(drop);
        files::in_parallel(&Vec::from_iter(folders), flush).doing("flush the repository root")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn root_with(folders: &[&str]) -> (tempfile::TempDir, Storage) {
        let root = tempfile::tempdir().unwrap();
        for folder in folders.iter().chain(&[".repoyard"]) {
            fs::create_dir_all(root.path().join(folder)).unwrap();
        }
        let storage = Storage::new(root.path().to_owned(), "uid".to_owned());
        fs::write(storage.own("marker"), "uid").unwrap();
        (root, storage)
    }

    fn journal(storage: &Storage, pairs: &[(&str, &str)]) -> Journal {
        let moves = pairs.iter().map(|(from, to)| Move { from: from.to_string(), to: to.to_string() });
        let journal =
            Journal { id: 7, moves: moves.map(|step| storage.with_inode(step).unwrap()).collect(), repos: vec![] };
        storage.write_journal(&journal).unwrap();
        journal
    }

    #[test]
    fn a_crash_undoes_the_moves_unless_the_database_committed() {
        for (is_committed, expected) in [(true, ["x/a", "c"]), (false, ["a", "b"])] {
            let (_root, storage) = root_with(&["a/data", "b/data"]);
            let journal = journal(&storage, &[("a", "x/a"), ("b", "c")]);
            storage.perform(&journal.moves).unwrap();
            if is_committed {
                storage.forget_journal(journal.id).unwrap();
            }
            storage.undo(&journal).unwrap();
            assert!(expected.iter().all(|name| storage.path(name).join("data").is_dir()));
            assert!(storage.journals().unwrap().is_empty());
        }
    }

    #[test]
    fn data_at_a_destination_is_neither_replaced_nor_taken_back() {
        let (_root, storage) = root_with(&["a/ours", "b/ours", "taken/theirs"]);
        let journal = journal(&storage, &[("a", "c"), ("b", "taken")]);
        assert!(storage.perform(&journal.moves).is_err());
        storage.undo(&journal).unwrap();
        assert!(["a/ours", "b/ours", "taken/theirs"].iter().all(|name| storage.path(name).is_dir()));
    }

    #[test]
    fn a_journal_concerns_what_lies_above_and_below_its_names() {
        let (_root, storage) = root_with(&["g/a"]);
        let journal = journal(&storage, &[("g/a", "h/b")]);
        assert!(["g", "g/a", "g/a/x", "h/b"].iter().all(|name| journal.concerns(name)));
        assert!(!["g/ab", "h/a", "a"].iter().any(|name| journal.concerns(name)));
    }
}
