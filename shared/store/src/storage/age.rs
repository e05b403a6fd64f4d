//! What the root remembers of the database's progress, so that a database restored from an older backup is noticed.

use std::fs::{self, File};
use std::io::Write;

use repoyard_base::{IoContext, Result, files};

use super::Storage;

const FILE: &str = "last-commit";

/// The highest numbers that the root has seen from its database.
#[derive(Clone, Copy)]
pub struct Seen {
    /// Of a commit with moves.
    pub commit: i64,
    /// Of a repository in the trash.
    pub repo: i64,
}

impl Storage {
    /// Comes after the commit, so the root is never ahead of a database that lost nothing. It need not be exact or durable.
    pub(crate) fn note_commit(&self, number: i64) -> Result<()> {
        let file = File::options().write(true).create(true).truncate(false).open(self.own(FILE));
        file.and_then(|mut file| file.write_all(format!("{number:020}\n").as_bytes()))
            .doing("write to the repository root")
    }

    pub async fn reset_last_commit(&self, number: i64) -> Result<()> {
        self.off_thread(move |storage| storage.note_commit(number)).await
    }

    pub async fn seen(&self) -> Result<Seen> {
        self.off_thread(|storage| {
            storage.check_blocking()?;
            let commit =
                files::absent_as_none(fs::read_to_string(storage.own(FILE))).doing("read the repository root")?;
            let trash = files::entries(&storage.own("trash")).doing("read the trash")?;
            let repo = trash.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).max();
            Ok(Seen { commit: commit.and_then(|text| text.trim().parse().ok()).unwrap_or(0), repo: repo.unwrap_or(0) })
        })
        .await
    }
}
