//! Reads a result of any size piece by piece. It is one statement, and so of one moment.

use std::marker::PhantomData;

use repoyard_base::{Error, Result};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::connection::Statement;
use super::pool::Sink;
use super::{Db, Param, Record, Row};

const BATCH_ROWS: usize = 250;

/// It keeps a connection until it ends or is dropped, so nothing slow should come between two batches.
pub struct Batches<T> {
    rows: mpsc::Receiver<Row>,
    reader: AbortOnDropHandle<Result<u64>>,
    record: PhantomData<T>,
}

impl Db {
    pub fn read_in_batches<T: Record>(&self, sql: String, params: Vec<Param>) -> Batches<T> {
        let (sender, rows) = mpsc::channel(BATCH_ROWS);
        let pool = self.pool.clone();
        let read = async move { pool.borrow().await?.run(Statement::One(&sql, &params), sender).await };
        Batches { rows, reader: AbortOnDropHandle::new(tokio::spawn(read)), record: PhantomData }
    }
}

impl<T: Record> Batches<T> {
    /// Also returns what is left, if anything may be.
    pub async fn next(mut self) -> Result<(Vec<T>, Option<Self>)> {
        let mut batch = Vec::new();
        while batch.len() < BATCH_ROWS {
            match self.rows.recv().await {
                Some(mut row) => batch.push(row.take()?),
                None => return self.reader.await.map_err(Error::internal)?.map(|_| (batch, None)),
            }
        }
        Ok((batch, Some(self)))
    }
}

impl Sink for mpsc::Sender<Row> {
    async fn take(&mut self, row: Row) -> Result<()> {
        self.send(row).await.map_err(|_| Error::internal("nobody reads the rows"))
    }
}
