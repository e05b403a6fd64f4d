//! Mercurial's protocol over standard input and output. Each command is authorised by itself, as over HTTP.

use axum::body::Body;
use axum::http::Method;
use axum::http::request::Builder;
use repoyard_base::Result;
use repoyard_vcs::HG_UNCOMPRESSED;

use super::peer::{Ears, Mouth, cut_off, garbled};
use super::requests::{Requests, Sink, has_type, relay, whole};
use crate::http::Problem;
use crate::http::url::Query;

const LONGEST_LINE: usize = 200;
const MOST_ARGUMENT_BYTES: usize = 1 << 20;
const BYTES_PER_HEADER: usize = 32 << 10;
/// What stands before a stream that is not compressed: the name `none` with its length.
const NO_COMPRESSION: &[u8] = b"\x04none";
const BUNDLE2: &[u8] = b"HG20";

/// Nothing marks the end of a command's arguments, so their number must be known. A `*` with its entries counts as one.
fn argument_count(command: &str) -> Option<usize> {
    Some(match command {
        "hello" | "capabilities" | "heads" | "lheads" | "branchmap" | "clonebundles" | "stream_out" => 0,
        "between" | "branches" | "changegroup" | "getbundle" | "listkeys" | "lookup" | "unbundle" => 1,
        "getlfile" | "putlfile" | "statlfile" => 1,
        "batch" | "known" | "changegroupsubset" => 2,
        "pushkey" => 4,
        _ => return None,
    })
}

async fn arguments(ears: &mut Ears, mut count: usize) -> Result<Query> {
    let mut arguments = Vec::new();
    let mut room = MOST_ARGUMENT_BYTES;
    while count > 0 {
        count -= 1;
        let line = ears.line(LONGEST_LINE).await?.ok_or_else(cut_off)?;
        let parsed = line.split_once(' ').and_then(|(name, size)| Some((name, size.parse::<u32>().ok()? as usize)));
        let (name, size) = parsed.ok_or_else(|| garbled("it is not Mercurial's protocol"))?;
        room = room.checked_sub(size + line.len()).ok_or_else(|| garbled("its arguments are longer than 1 MB"))?;
        match name {
            "*" => count += size,
            _ => arguments.push((name.into(), ears.exactly(size).await?)),
        }
    }
    Ok(Query(arguments))
}

fn request(requests: &Requests, method: Method, command: &str, arguments: &Query) -> Builder {
    let mut request = requests.to(method, &format!("?cmd={command}")).header("x-hgproto-1", HG_UNCOMPRESSED);
    for (part, number) in arguments.encoded().as_bytes().chunks(BYTES_PER_HEADER).zip(1..) {
        request = request.header(format!("x-hgarg-{number}"), part);
    }
    request
}

async fn say_framed(mouth: &mut Mouth, content: &[u8]) -> Result<()> {
    mouth.say(&[format!("{}\n", content.len()).as_bytes(), content].concat()).await
}

pub async fn serve(requests: &Requests, ears: &mut Ears, mouth: &mut Mouth) -> Result<(), Problem> {
    while let Some(command) = ears.line(LONGEST_LINE).await?.filter(|line| !line.is_empty()) {
        let count = argument_count(&command).ok_or_else(|| garbled("this command of Mercurial's is not served"))?;
        let arguments = arguments(ears, count).await?;
        let ask = |method, command| requests.make(request(requests, method, command, &arguments), Body::empty());
        match command.as_str() {
            "hello" => {
                let abilities = for_ssh(&whole(ask(Method::GET, "capabilities").await?).await?);
                say_framed(mouth, format!("capabilities: {abilities}\n").as_bytes()).await?;
            }
            "unbundle" => unbundle(requests, &arguments, ears, mouth).await?,
            "putlfile" => put_large(requests, &arguments, ears, mouth).await?,
            "pushkey" => say_framed(mouth, &whole(ask(Method::POST, &command).await?).await?).await?,
            "changegroup" | "changegroupsubset" | "getbundle" | "getlfile" | "stream_out" => {
                let answer = ask(Method::GET, &command).await?;
                let names_compression = has_type(&answer, "application/mercurial-0.2");
                relay(answer, if names_compression { NO_COMPRESSION.len() } else { 0 }, mouth).await?;
            }
            _ => say_framed(mouth, &whole(ask(Method::GET, &command).await?).await?).await?,
        }
    }
    Ok(())
}

fn for_ssh(abilities: &[u8]) -> String {
    let abilities = String::from_utf8_lossy(abilities);
    let applies = |ability: &&str| !ability.starts_with("http") && !ability.starts_with("compression=");
    abilities.split_whitespace().filter(applies).collect::<Vec<_>>().join(" ")
}

async fn unbundle(requests: &Requests, arguments: &Query, ears: &mut Ears, mouth: &mut Mouth) -> Result<(), Problem> {
    say_framed(mouth, b"").await?;
    // The client bundles only now, which can take longer than a body may pause.
    let mut left = piece_length(ears).await?;
    let start = ears.exactly(left.min(BUNDLE2.len())).await?;
    left -= start.len();
    let is_bundle2 = start == BUNDLE2;
    let fill = |sink: Sink| async move {
        let is_empty = start.is_empty();
        sink.put(start).await;
        if is_empty { Ok(()) } else { pass_pieces(ears, left, &sink).await }
    };
    let reply = match requests.upload(request(requests, Method::POST, "unbundle", arguments), fill).await {
        Ok(reply) => whole(reply).await?,
        Err(refusal) if is_bundle2 => return Ok(mouth.say(&abort(&refusal.message)).await?),
        Err(refusal) => return Ok(say_framed(mouth, refusal.message.as_bytes()).await?),
    };
    if reply.starts_with(BUNDLE2) {
        return Ok(mouth.say(&reply).await?);
    }
    Ok(say_result(mouth, &reply).await?)
}

async fn put_large(requests: &Requests, arguments: &Query, ears: &mut Ears, mouth: &mut Mouth) -> Result<(), Problem> {
    say_framed(mouth, b"").await?;
    let left = piece_length(ears).await?;
    let fill = |sink: Sink| async move { if left == 0 { Ok(()) } else { pass_pieces(ears, left, &sink).await } };
    let reply = requests.upload(request(requests, Method::POST, "putlfile", arguments), fill).await?;
    Ok(say_result(mouth, &whole(reply).await?).await?)
}

/// Over HTTP, an upload's answer is a number on the first line and then words for the user.
async fn say_result(mouth: &mut Mouth, reply: &[u8]) -> Result<()> {
    let reply = String::from_utf8_lossy(reply);
    let (result, output) = reply.split_once('\n').unwrap_or((&reply, ""));
    mouth.remark(output.as_bytes()).await?;
    say_framed(mouth, b"").await?;
    say_framed(mouth, result.as_bytes()).await
}

async fn piece_length(ears: &mut Ears) -> Result<usize> {
    let line = ears.line(LONGEST_LINE).await?.ok_or_else(cut_off)?;
    line.parse().map_err(|_| garbled("it is not Mercurial's protocol"))
}

/// An upload comes in pieces, each after its length, and ends with an empty one. `left` is the rest of the first.
async fn pass_pieces(ears: &mut Ears, mut left: usize, sink: &Sink) -> Result<()> {
    loop {
        while left > 0 {
            let piece = ears.some(left).await?;
            if piece.is_empty() {
                return Err(cut_off());
            }
            left -= piece.len();
            sink.put(piece).await;
        }
        left = piece_length(ears).await?;
        if left == 0 {
            return Ok(());
        }
    }
}

/// A bundle whose only part makes the client stop with this message.
fn abort(message: &str) -> Vec<u8> {
    const NOTHING: &[u8] = &[0; 4];
    let message = &message.as_bytes()[..message.floor_char_boundary(255)];
    let one_parameter = [1, 0, b"message".len() as u8, message.len() as u8];
    let part = [b"\x0bERROR:ABORT", NOTHING, &one_parameter, b"message", message].concat();
    [BUNDLE2, NOTHING, &(part.len() as u32).to_be_bytes(), &part, NOTHING, NOTHING].concat()
}
