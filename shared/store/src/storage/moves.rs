//! Directory moves that take effect with a database transaction, or not at all.
//!
//! The moves are written to a journal, then made, and then the transaction commits with the
//! journal's id. Whoever finds a journal whose id the database lacks undoes its moves.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use repoyard_base::{Error, IoContext, Result, blocking, files};
use serde::{Deserialize, Serialize};
use sqlx::{Any, Transaction};

use super::{Lock, Sharing, Storage};
use crate::db;

pub(super) const JOURNAL: &str = "moves.json";
const JOURNAL_BYTE: i64 = 0;
const PATIENCE: Duration = Duration::from_secs(2);

/// A rename. Both names are relative to the root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    pub from: String,
    pub to: String,
}

#[derive(Serialize, Deserialize)]
struct Journal {
    id: i64,
    /// Each move with the inode it moves, so that undoing never takes what someone else put there.
    moves: Vec<(Move, u64)>,
}

impl Storage {
    /// The caller's transaction holds the database's write lock. `held` is dropped once all is done.
    pub(crate) async fn commit_with_moves(
        &self,
        mut transaction: Transaction<'static, Any>,
        moves: Vec<Move>,
        held: impl Send + 'static,
    ) -> Result<()> {
        let this = self.clone();
        // In a task of its own, so that dropping the caller cannot stop it between disk and database.
        let task = tokio::spawn(async move {
            let _held = held;
            let lock = this.lock_journal().await?;
            let id = rand::random();
            let committed = sqlx::query_scalar("SELECT last_moves FROM installation")
                .fetch_one(&mut *transaction)
                .await
                .map_err(db::failed)?;
            sqlx::query("UPDATE installation SET last_moves = $1")
                .bind(id)
                .execute(&mut *transaction)
                .await
                .map_err(db::failed)?;
            let mover = this.clone();
            blocking(move || {
                mover.settle(committed)?;
                mover.perform(id, moves).or_else(|error| mover.settle(committed).and(Err(error)))
            })
            .await?;
            // If this fails, nobody knows yet whether it took effect. The journal stays for the sweeper.
            transaction.commit().await.map_err(db::failed)?;
            blocking(move || {
                let _held = lock;
                // A journal left behind is harmless, since the database has its id.
                files::remove(&this.own(JOURNAL)).ok();
                Ok(())
            })
            .await
        });
        task.await.map_err(Error::internal)?
    }

    pub(crate) async fn has_unsettled_moves(&self) -> bool {
        tokio::fs::try_exists(self.own(JOURNAL)).await.unwrap_or(false)
    }

    /// The caller holds the database's write lock, and `committed` is the id stored there.
    pub(crate) async fn settle_moves(&self, committed: i64) -> Result<()> {
        let this = self.clone();
        let lock = self.lock_journal().await?;
        blocking(move || {
            let _held = lock;
            this.settle(committed)
        })
        .await
    }

    async fn lock_journal(&self) -> Result<Lock> {
        let lock = self.lock_within(vec![JOURNAL_BYTE], Sharing::Exclusive, PATIENCE).await?;
        lock.ok_or_else(|| Error::Busy("another process is moving repositories".to_owned()))
    }

    fn perform(&self, id: i64, moves: Vec<Move>) -> Result<()> {
        let mut journal = Journal { id, moves: Vec::new() };
        for step in moves {
            let inode = self.inode(&step.from).and_then(|inode| inode.ok_or(ErrorKind::NotFound.into()));
            let inode = inode.doing(&format!("move `{}`", step.from))?;
            journal.moves.push((step, inode));
        }
        files::replace(&self.own(JOURNAL), &serde_json::to_vec(&journal)?).doing("write to the repository root")?;
        journal
            .moves
            .iter()
            .try_for_each(|(step, _)| self.rename(&step.from, &step.to).doing(&format!("move data to `{}`", step.to)))
    }

    fn settle(&self, committed: i64) -> Result<()> {
        let Some(text) = files::absent_as_none(fs::read(self.own(JOURNAL))).doing("read the move journal")? else {
            return Ok(());
        };
        let journal: Journal = serde_json::from_slice(&text)?;
        for (step, inode) in journal.moves.iter().rev().filter(|_| journal.id != committed) {
            let doing = format!("move `{}` back to `{}`", step.to, step.from);
            if self.inode(&step.to).doing(&doing)? == Some(*inode) {
                tracing::warn!(from = step.to, to = step.from, "undoing a move that the database did not commit");
                self.rename(&step.to, &step.from).doing(&doing)?;
            }
        }
        files::remove(&self.own(JOURNAL)).doing("remove the move journal")
    }

    fn inode(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(files::absent_as_none(self.path(name).symlink_metadata())?.map(|found| found.ino()))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let from = self.path(from);
        let to = self.path(to);
        to.parent().map_or(Ok(()), files::create_dirs)?;
        // An empty folder is no data, and may be what a deleted group or an undone move left.
        fs::remove_dir(&to).ok();
        files::rename_to_free_name(&from, &to)?;
        files::sync_parent(&to).and_then(|()| files::sync_parent(&from))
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
        (root, storage)
    }

    fn moves(pairs: &[(&str, &str)]) -> Vec<Move> {
        pairs.iter().map(|(from, to)| Move { from: from.to_string(), to: to.to_string() }).collect()
    }

    #[test]
    fn a_crash_undoes_the_moves_unless_the_database_committed() {
        for (committed, expected) in [(7, ["x/a", "c"]), (6, ["a", "b"])] {
            let (_root, storage) = root_with(&["a/data", "b/data"]);
            storage.perform(7, moves(&[("a", "x/a"), ("b", "c")])).unwrap();
            storage.settle(committed).unwrap();
            assert!(expected.iter().all(|name| storage.path(name).join("data").is_dir()));
            assert!(!storage.own(JOURNAL).exists());
        }
    }

    #[test]
    fn data_at_a_destination_is_neither_replaced_nor_taken_back() {
        let (_root, storage) = root_with(&["a/ours", "b/ours", "taken/theirs"]);
        assert!(storage.perform(7, moves(&[("a", "c"), ("b", "taken")])).is_err());
        storage.settle(6).unwrap();
        assert!(["a/ours", "b/ours", "taken/theirs"].iter().all(|name| storage.path(name).is_dir()));
    }
}
