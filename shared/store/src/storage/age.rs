//! What the root remembers of the database's progress, so that a database restored from an older backup is noticed.

use std::fs::{self, File};
use std::io::Write;

use repoyard_base::{IoContext, Result, files};

use super::Storage;

const FILE: &str = "last-commit";

impl Storage {
    /// The number of the latest commit with moves that the root has seen.
    pub async fn last_commit(&self) -> Result<i64> {
        self.off_thread(|storage| storage.check_blocking().and_then(|()| storage.read_last_commit())).await
    }

    /// The highest id of a repository in the trash.
    pub async fn last_in_trash(&self) -> Result<i64> {
        self.off_thread(|storage| {
            let trash = files::entries(&storage.own("trash")).doing("read the trash")?;
            Ok(trash.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).max().unwrap_or(0))
        })
        .await
    }

    pub async fn reset_last_commit(&self, number: i64) -> Result<()> {
        self.off_thread(move |storage| storage.write_last_commit(number)).await
    }

    /// Comes after the commit, so the root is never ahead of a database that lost nothing. It need not be exact or durable.
    pub(crate) fn note_commit(&self, number: i64) -> Result<()> {
        if number > self.read_last_commit()? { self.write_last_commit(number) } else { Ok(()) }
    }

    fn read_last_commit(&self) -> Result<i64> {
        let text = files::absent_as_none(fs::read_to_string(self.own(FILE))).doing("read the repository root")?;
        Ok(text.and_then(|text| text.trim().parse().ok()).unwrap_or(0))
    }

    /// Always of one length, so that it is overwritten in one step.
    fn write_last_commit(&self, number: i64) -> Result<()> {
        let file = File::options().write(true).create(true).truncate(false).open(self.own(FILE));
        let written = file.and_then(|mut file| file.write_all(format!("{number:020}\n").as_bytes()));
        written.doing("write to the repository root")
    }
}
