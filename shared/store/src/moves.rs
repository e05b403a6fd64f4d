//! Directory moves that take effect with a database transaction, or not at all.
//!
//! The moves are written to a journal, the journal's id to the transaction, and then they are made and it commits.
//! A journal whose transaction is over without having stored the id is undone by whoever finds it.

use std::sync::Arc;
use std::time::Duration;

use repoyard_base::Result;

use crate::db::{Db, Scope, Transaction, id_list};
use crate::storage::{Journal, Move, Storage};

/// So many moves are made between two signs of life to the database.
const MOVES_PER_PULSE: usize = 20;
/// How long the id of a settled journal is kept, in case a power cut brings its file back.
const IDS_KEPT: Duration = Duration::from_secs(3600);

/// Makes the moves and commits. No unsettled journal may concern their names.
pub(crate) async fn commit(
    storage: &Storage,
    db: &Db,
    mut transaction: Transaction,
    moves: Vec<Move>,
    last_words: &str,
) -> Result<()> {
    let repos = if let Scope::Repos(repos) = &transaction.scope { repos.clone() } else { Vec::new() };
    let mut journal = Journal { id: rand::random_range(1..i64::MAX), moves: Vec::new(), repos };
    for steps in moves.chunks(MOVES_PER_PULSE).map(<[Move]>::to_vec) {
        let with_inodes =
            |storage: &Storage| steps.into_iter().map(|step| storage.with_inode(step)).collect::<Result<Vec<_>>>();
        journal.moves.extend(storage.off_thread(with_inodes).await?);
        transaction.pulse().await?;
    }
    let journal = Arc::new(journal);
    let written = journal.clone();
    let lock = storage.off_thread(move |storage| storage.write_journal(&written)).await?;
    let number = match perform(storage, db, &mut transaction, &journal).await {
        Ok(number) => number,
        Err(error) => {
            transaction.roll_back().await;
            return storage.off_thread(move |storage| storage.undo(&journal)).await.and(Err(error));
        }
    };
    // From here on anyone may settle the journal, so a process that freezes in its commit holds nobody up.
    drop(lock);
    transaction.commit(last_words).await?;
    // A journal that stays behind is harmless, since the database has its id.
    storage.off_thread(move |storage| storage.forget_journal(journal.id).and(storage.note_commit(number))).await.ok();
    Ok(())
}

/// Returns the number that the database gave the journal.
async fn perform(storage: &Storage, db: &Db, transaction: &mut Transaction, journal: &Journal) -> Result<i64> {
    // That this succeeds shows that the transaction still has its locks, so all who come after it will see the journal.
    let insert = "INSERT INTO committed_moves (journal, created_at) VALUES ($1, $2) RETURNING id";
    let values = params![journal.id, db.now()];
    let (mut rows, _) = transaction.run(insert, &values).await?;
    let number = rows.pop().map_or(Ok(0), |mut row| row.take())?;
    for steps in journal.moves.chunks(MOVES_PER_PULSE).map(<[_]>::to_vec) {
        storage.off_thread(move |storage| storage.perform(&steps)).await?;
        transaction.pulse().await?;
    }
    Ok(number)
}

/// Settles journals whose transactions the given one has waited out. Returns those that a stuck process is at work on.
pub(crate) async fn settle(
    storage: &Storage,
    transaction: &mut Transaction,
    journals: Vec<Journal>,
) -> Result<Vec<Journal>> {
    let mut unsettled = Vec::new();
    for journal in journals {
        let values = params![journal.id];
        let (stored, _) = transaction.run("SELECT 1 FROM committed_moves WHERE journal = $1", &values).await?;
        let is_committed = !stored.is_empty();
        let settle = move |storage: &Storage| {
            if is_committed {
                return storage.forget_journal(journal.id).map(|()| None);
            }
            match storage.lock_journal(journal.id)? {
                Some(_held) => storage.undo(&journal).map(|()| None),
                None => Ok(Some(journal)),
            }
        };
        unsettled.extend(storage.off_thread(settle).await?);
    }
    Ok(unsettled)
}

/// Settles what crashed processes left, and forgets old ids.
pub async fn sweep(storage: &Storage, db: &Db) -> Result<()> {
    storage.check().await?;
    let journals = storage.off_thread(Storage::journals).await?;
    let on_disk = id_list(journals.iter().map(|journal| journal.id).chain([0]));
    for journal in journals {
        let id = journal.id;
        if storage.off_thread(move |storage| storage.lock_journal(id)).await?.is_some() {
            let mut transaction = db.begin(Scope::Repos(journal.repos.clone())).await?;
            settle(storage, &mut transaction, vec![journal]).await?;
            transaction.roll_back().await;
        }
    }
    // The latest stays, to tell how old the database is.
    let outdated = format!(
        "FROM committed_moves WHERE created_at < $1 AND journal NOT IN ({on_disk}) AND id < (SELECT MAX(id) FROM committed_moves)"
    );
    let before = params![db.now() - IDS_KEPT];
    if !db.read(&format!("SELECT 1 {outdated} LIMIT 1"), &before).await?.is_empty() {
        db.write(&format!("DELETE {outdated}"), &before).await?;
    }
    Ok(())
}
