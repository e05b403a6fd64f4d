//! A client of Git LFS's batch API and basic transfers. Where the server is follows from the upstream's address alone.

mod batch;
mod request;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use repoyard_base::{Error, Progress, Result};

use self::batch::{Action, Operation, Verdict};
use self::request::Payload;
use super::Checked;
use crate::large::{RECEIVING, SENDING, not_taken};
use crate::{Intake, LargeStore, Missing, Pointer, Tools, Transfer, require_allowed_size};

const MOST_PER_BATCH: usize = 100;
/// The addresses in an answer expire, so no more is asked for than can be moved soon.
const MOST_BYTES_PER_BATCH: u64 = 1 << 30;
const AT_ONCE: usize = 4;

pub(crate) struct Server<'a> {
    tools: &'a Tools,
    transfer: Transfer<'a>,
    checked: &'a Checked,
}

/// Counts bytes towards a job's percentage.
#[derive(Clone)]
struct Meter {
    progress: Progress,
    phase: &'static str,
    total: u64,
    done: Arc<AtomicU64>,
}

impl Meter {
    fn start(progress: &Progress, phase: &'static str, pointers: &[Pointer]) -> Self {
        progress.set(phase, Some(0));
        let total = pointers.iter().filter_map(|pointer| pointer.size).fold(1, u64::saturating_add);
        Self { progress: progress.clone(), phase, total, done: Arc::default() }
    }

    fn add(&self, bytes: u64) {
        let done = self.done.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes);
        self.progress.set(self.phase, Some((done.saturating_mul(100) / self.total).min(100) as i64));
    }
}

fn batches(mut pointers: &[Pointer]) -> impl Iterator<Item = &[Pointer]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let has_room = |pointer: &&Pointer| {
            let before = bytes;
            bytes = pointer.size.unwrap_or_default().saturating_add(bytes);
            before < MOST_BYTES_PER_BATCH
        };
        let count = pointers.iter().take(MOST_PER_BATCH).take_while(has_room).count();
        pointers.split_off(..count).filter(|batch| !batch.is_empty())
    })
}

impl<'a> Server<'a> {
    pub fn new(tools: &'a Tools, transfer: Transfer<'a>, checked: &'a Checked) -> Self {
        Self { tools, transfer, checked }
    }

    pub async fn download(&self, wanted: &[Pointer], intake: &Intake) -> Result<Vec<Missing>> {
        let mut missing = Vec::new();
        let mut allowed = Vec::new();
        for pointer in wanted {
            match require_allowed_size(pointer.size.unwrap_or_default(), intake.limit) {
                Ok(()) => allowed.push(pointer.clone()),
                Err(refusal) => missing.push(Missing::because(pointer, refusal)),
            }
        }
        let meter = Meter::start(self.transfer.progress, RECEIVING, &allowed);
        for (number, batch) in batches(&allowed).enumerate() {
            let verdicts = match self.ask(Operation::Download, batch).await? {
                Ok(verdicts) => verdicts,
                Err(reason) => {
                    missing.extend(batches(&allowed).skip(number).flatten().map(|one| Missing::because(one, &reason)));
                    break;
                }
            };
            let fetches: Vec<_> = batch
                .iter()
                .zip(verdicts)
                .map(|(pointer, verdict)| self.fetch(pointer, verdict, intake, &meter))
                .collect();
            let outcomes: Vec<_> = stream::iter(fetches).buffer_unordered(AT_ONCE).try_collect().await?;
            missing.extend(outcomes.into_iter().flatten());
        }
        Ok(missing)
    }

    async fn fetch(
        &self,
        pointer: &Pointer,
        verdict: Verdict,
        intake: &Intake,
        meter: &Meter,
    ) -> Result<Option<Missing>> {
        let action = match verdict {
            Verdict::Transfer { action, .. } => action,
            Verdict::Refused(reason) => return Ok(Some(Missing::because(pointer, reason))),
            Verdict::Absent | Verdict::NothingToDo => return Ok(Some(Missing::at_source(pointer))),
        };
        let reply = self.request(Method::GET, &action, Payload::Nothing).await?;
        if reply.is_absent() {
            return Ok(Some(Missing::at_source(pointer)));
        }
        let meter = meter.clone();
        let content =
            self.require_success(reply).await?.content().inspect_ok(move |piece| meter.add(piece.len() as u64));
        match intake.receive(pointer, content.boxed()).await {
            Err(Error::Invalid { cause, .. }) => {
                Ok(Some(Missing::because(pointer, format!("the upstream's copy is damaged: {cause}"))))
            }
            Err(refusal @ Error::Limit(_)) => Ok(Some(Missing::because(pointer, refusal))),
            received => received.map(|()| None),
        }
    }

    pub async fn upload(&self, held: &[Pointer], store: &LargeStore) -> Result<()> {
        let meter = Meter::start(self.transfer.progress, SENDING, held);
        let mut refusal = None;
        for batch in batches(held) {
            let verdicts = self.ask(Operation::Upload, batch).await?.map_err(|reason| not_taken(&reason))?;
            let mut sends = Vec::new();
            for (pointer, verdict) in batch.iter().zip(verdicts) {
                match verdict {
                    Verdict::Transfer { action, verify } => {
                        sends.push(self.send(pointer, action, verify, store, &meter))
                    }
                    Verdict::NothingToDo => meter.add(pointer.size.unwrap_or_default()),
                    Verdict::Refused(reason) => refusal = Some(format!("{}: {reason}", pointer.id)),
                    Verdict::Absent => refusal = Some(format!("it did not answer for {}", pointer.id)),
                }
            }
            stream::iter(sends).buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        }
        refusal.map_or(Ok(()), |reason| Err(not_taken(&reason)))
    }

    async fn send(
        &self,
        pointer: &Pointer,
        action: Action,
        verify: Option<Action>,
        store: &LargeStore,
        meter: &Meter,
    ) -> Result<()> {
        let reply = self.request(Method::PUT, &action, Payload::File(store, &pointer.id, meter)).await?;
        self.require_success(reply).await?;
        let Some(verify) = verify else { return Ok(()) };
        let reply = self.request(Method::POST, &verify, Payload::Json(&batch::describe(pointer))).await?;
        self.require_success(reply).await.map(drop)
    }
}

fn broke_off(cause: impl Into<io::Error>) -> Error {
    Error::Upstream { message: format!("the transfer of large files failed: {}", cause.into()), passing: true }
}
