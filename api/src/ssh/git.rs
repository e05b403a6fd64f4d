//! Git's protocols as they go over a connection that stays open.

use std::sync::Arc;

use axum::body::Body;
use axum::http::Method;
use repoyard_base::{IoContext, Result, blocking};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;

use super::pack::PackReader;
use super::peer::{Ears, Mouth, cut_off, garbled};
use super::requests::{Requests, Sink, relay};
use crate::http::Problem;
use crate::wire::{Dialogue, MOST_FETCH_REQUEST_BYTES};

const FLUSH: &[u8] = b"0000";
/// What only HTTP clients expect before the refs.
const PUSH_GREETING: &str = "001f# service=git-receive-pack\n0000";

/// Packets with their lengths, up to and with a flush. Empty if the client has nothing more to ask.
async fn section(ears: &mut Ears) -> Result<Vec<Vec<u8>>> {
    let mut packets = Vec::new();
    let mut total = 0;
    while !ears.has_ended().await? {
        let mut packet = ears.exactly(4).await?;
        if packet == FLUSH {
            packets.push(packet);
            return Ok(packets);
        }
        let length = u16::from_str_radix(&String::from_utf8_lossy(&packet), 16);
        let length = usize::from(length.map_err(|_| garbled("it is not Git's protocol"))?);
        packet.extend(ears.exactly(length.saturating_sub(4)).await?);
        total += packet.len() + size_of::<Vec<u8>>();
        if total > 2 * MOST_FETCH_REQUEST_BYTES {
            return Err(garbled("it is too long"));
        }
        packets.push(packet);
    }
    if packets.is_empty() { Ok(packets) } else { Err(cut_off()) }
}

/// Version 2, in which each request stands alone.
pub async fn fetch(requests: &Requests, ears: &mut Ears, mouth: &mut Mouth) -> Result<(), Problem> {
    let request = |method, rest| requests.to(method, rest).header("git-protocol", "version=2");
    let abilities = requests.make(request(Method::GET, "/info/refs?service=git-upload-pack"), Body::empty()).await?;
    relay(abilities, 0, mouth).await?;
    loop {
        let question = section(ears).await?;
        if question.len() <= 1 {
            return Ok(());
        }
        let answer = requests.make(request(Method::POST, "/git-upload-pack"), question.concat().into()).await?;
        relay(answer, 0, mouth).await?;
    }
}

/// The older versions, in which one `git` must hear the whole negotiation.
pub async fn fetch_in_dialogue(requests: &Requests, ears: &mut Ears, mouth: &mut Mouth) -> Result<(), Problem> {
    let (mut sender, receiver) = pipe::pipe().doing("make a pipe")?;
    let dialogue = Dialogue(Arc::new(receiver.into_blocking_fd().doing("make a pipe")?));
    let answer =
        requests.make(requests.to(Method::POST, "/git-upload-pack").extension(dialogue), Body::empty()).await?;
    let listen = async move {
        // A client that falls silent is either receiving its pack, or `git` must give up. Closing the pipe suits both.
        while let Some(words) = ears.some(usize::MAX).await.ok().filter(|words| !words.is_empty()) {
            if sender.write_all(&words).await.is_err() {
                break;
            }
        }
        drop(sender);
        std::future::pending().await
    };
    tokio::select! {
        relayed = relay(answer, 0, mouth) => Ok(relayed?),
        never = listen => never,
    }
}

pub async fn push(requests: &Requests, ears: &mut Ears, mouth: &mut Mouth) -> Result<(), Problem> {
    let refs = requests.make(requests.to(Method::GET, "/info/refs?service=git-receive-pack"), Body::empty()).await?;
    relay(refs, PUSH_GREETING.len(), mouth).await?;
    let mut start = section(ears).await?;
    let lines: Vec<_> = start.iter().map(|packet| String::from_utf8_lossy(&packet[4..])).collect();
    let updates: Vec<_> = lines.iter().filter(|line| !line.is_empty() && !line.starts_with("shallow ")).collect();
    let Some(first) = updates.first() else { return Ok(()) };
    let abilities = first.split_once('\0').map_or("", |(_, abilities)| abilities);
    let has_options = abilities.split_whitespace().any(|ability| ability == "push-options");
    let deletes = |update: &str| update.split(' ').nth(1).is_some_and(|new| new.bytes().all(|digit| digit == b'0'));
    let has_pack = !updates.iter().all(|update| deletes(update));
    if has_options {
        start.extend(section(ears).await?);
    }
    // Git packs only now, which can take longer than a body may pause.
    if has_pack && ears.has_ended().await? {
        return Err(cut_off().into());
    }
    let fill = |sink: Sink| async move {
        sink.put(start.concat()).await;
        if has_pack { pass_pack(ears, &sink).await } else { Ok(()) }
    };
    let report = requests.upload(requests.to(Method::POST, "/git-receive-pack"), fill).await?;
    Ok(relay(report, 0, mouth).await?)
}

async fn pass_pack(ears: &mut Ears, sink: &Sink) -> Result<()> {
    let mut reader = PackReader::default();
    while !reader.is_at_end() {
        let piece = ears.some(usize::MAX).await?;
        if piece.is_empty() {
            return Err(cut_off());
        }
        sink.put(piece.clone()).await;
        reader = blocking(move || reader.feed(&piece).map(|()| reader)).await?;
    }
    Ok(())
}
