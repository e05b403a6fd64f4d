//! Looking into a push before Git stores it, and pushing elsewhere.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

use async_trait::async_trait;
use repoyard_base::text::shorten;
use repoyard_base::{Error, Result, blocking};

use super::fetch::reach;
use super::ref_files::{RefFiles, Target};
use super::{Git, refs};
use crate::command::LONG_DEADLINE;
use crate::remote::{Contact, Refused};
use crate::*;

const MOST_HOPS: usize = 5;
const REJECTIONS_SHOWN: usize = 5;

/// The part of a push that stands before its pack.
#[derive(Default)]
struct Commands {
    /// Each ref with its old and new hash.
    updates: Vec<(String, String, String)>,
    capabilities: Vec<String>,
}

/// `None` is the flush that ends a section.
fn packet(reader: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let mut length = [0; 4];
    reader.read_exact(&mut length)?;
    let length = usize::from_str_radix(&String::from_utf8_lossy(&length), 16).map_err(io::Error::other)?;
    let Some(length) = length.checked_sub(4) else { return Ok(None) };
    let mut content = vec![0; length];
    reader.read_exact(&mut content).map(|()| Some(content))
}

fn framed(content: &[u8]) -> Vec<u8> {
    [format!("{:04x}", content.len() + 4).as_bytes(), content].concat()
}

fn is_null(hash: &str) -> bool {
    hash.bytes().all(|digit| digit == b'0')
}

impl Commands {
    /// Leaves the file at the pack. A line that is not understood fails, since Git might make a change of it.
    fn read(file: &mut File) -> io::Result<Self> {
        let mut reader = BufReader::new(&*file);
        let mut commands = Self::default();
        while let Some(line) = packet(&mut reader)? {
            let mut halves = line.strip_suffix(b"\n").unwrap_or(&line).splitn(2, |&byte| byte == 0);
            let command = refs::escape(halves.next().unwrap_or_default());
            let words = String::from_utf8_lossy(halves.next().unwrap_or_default());
            commands.capabilities.extend(words.split(' ').map(str::to_owned));
            match command.splitn(3, ' ').collect::<Vec<_>>()[..] {
                ["shallow", _] => {}
                [old, new, name] if ChangesetId::parse(old).and(ChangesetId::parse(new)).is_some() => {
                    commands.updates.push((name.to_owned(), old.to_owned(), new.to_owned()));
                }
                _ => return Err(io::Error::other("it has a line that is no update of a ref")),
            }
        }
        while commands.has("push-options") && packet(&mut reader)?.is_some() {}
        let pack = reader.stream_position()?;
        file.seek(io::SeekFrom::Start(pack)).map(|_| commands)
    }

    fn has(&self, capability: &str) -> bool {
        self.capabilities.iter().any(|known| known == capability)
    }

    async fn of(request: &WireRequest) -> Result<(Self, File)> {
        let mut file = request.rewound()?;
        blocking(move || Ok((Self::read(&mut file).map_err(|cause| Error::invalid("push", cause))?, file))).await
    }
}

/// A ref, and those that it stands for if it is symbolic.
fn reached<'a>(files: &'a RefFiles, name: &'a String) -> impl Iterator<Item = &'a String> {
    let next = |name: &&'a String| match files.get(name)? {
        Target::Symbolic(other) => Some(other),
        _ => None,
    };
    std::iter::successors(Some(name), next).take(MOST_HOPS + 1)
}

#[async_trait]
impl Pushing for Git {
    async fn rehearse(&self, request: &WireRequest) -> Result<Vec<RefChange>> {
        let (commands, pack) = Commands::of(request).await?;
        let moved = commands.updates.iter().filter(|(_, old, new)| !is_null(old) && !is_null(new));
        let moved: Vec<_> = moved.map(|(_, old, new)| (old.clone(), new.clone())).collect();
        let scratch = self.tools.0.workspace.scratch().await?;
        let quarantine = Self { tools: self.tools.clone(), path: scratch.path("rehearsal.git") };
        if !moved.is_empty() {
            quarantine.init_quarantine(&self.path).await?;
            let index = quarantine.command("index-pack").flags(&["--stdin", "--fix-thin"]).config("core.fsync", "none");
            // Without the objects no move is known to advance.
            index.input(Input::File(pack)).deadline(LONG_DEADLINE).run().await?;
        }
        request.rewound()?;
        let advances = quarantine.advances(moved).await?;
        let files = self.read(refs::files).await?;
        let mut changes = Vec::new();
        for (name, old, new) in &commands.updates {
            for name in reached(&files, name) {
                let tag = name.strip_prefix(refs::TAGS);
                let step = match () {
                    () if is_null(new) => Step::Delete,
                    () if is_null(old) || old == new => Step::Advance,
                    () if tag.is_none() && advances.contains(&(old.clone(), new.clone())) => Step::Advance,
                    () => Step::Force,
                };
                let short = tag.or(name.strip_prefix(refs::HEADS));
                changes.extend(short.map(|name| RefChange { name: name.to_owned(), is_tag: tag.is_some(), step }));
            }
        }
        Ok(changes)
    }

    async fn refuse(&self, request: &WireRequest, reason: &str) -> Result<Vec<u8>> {
        let (commands, _) = Commands::of(request).await?;
        let mut report = framed(b"unpack ok\n");
        for (name, ..) in &commands.updates {
            report.extend(framed(&[b"ng ", &refs::unescape(name)[..], b" ", reason.as_bytes(), b"\n"].concat()));
        }
        report.extend(b"0000");
        if !commands.has("side-band-64k") {
            return Ok(report);
        }
        let bands = report.chunks(60_000).flat_map(|chunk| framed(&[b"\x01", chunk].concat()));
        Ok(bands.chain(*b"0000").collect())
    }

    async fn send(&self, transfer: Transfer<'_>, manner: Manner<'_>) -> Result<()> {
        let mut contact = Contact::open(&self.tools, transfer).await?;
        // Neither the repository's config nor our private refs come along.
        let outgoing = Self { tools: self.tools.clone(), path: contact.path("outgoing.git") };
        outgoing.init_quarantine(&self.path).await?;
        let files = self.read(refs::files).await?;
        let is_sent = |name: &str| refs::is_movable(name.as_bytes());
        if !files.all().any(|(name, _)| is_sent(name)) {
            return Ok(());
        }
        // A ref that cannot be read here must not be taken for one that was deleted.
        let deletes = manner.deletes && files.all().all(|(_, target)| *target != Target::Broken);
        outgoing.files("write to staging", move |path| files.copy_to(path, is_sent)).await?;
        let push = |contact: &Contact| {
            let mut push = outgoing.command("push").config("http.extraHeader", format!("{VIA_HEADER}: {}", manner.via));
            push = push.flags(if manner.overwrites { &["--force"] } else { &[] }).flags(if deletes {
                &["--prune"]
            } else {
                &[]
            });
            let kinds = ["heads", "tags", "notes"].into_iter();
            kinds.fold(reach(push, contact), |push, kind| push.operand(format!("refs/{kind}/*:refs/{kind}/*")))
        };
        match contact.run(push).await? {
            Ok(_) | Err(Refused { status: Some(LOOP_DETECTED), .. }) => Ok(()),
            Err(refused) => Err(rejections(&contact, &refused.said).unwrap_or(refused.error)),
        }
    }
}

/// Git has a line like ` ! [rejected] a -> a (why)` for each.
fn rejections(contact: &Contact, said: &str) -> Option<Error> {
    let lines: Vec<_> = said.lines().filter_map(|line| line.strip_prefix(" ! ")).collect();
    let describe = |line: &&str| match line
        .split_once(']')
        .map(|(kind, rest)| (kind, rest.rsplit(" -> ").next().unwrap_or(rest).trim()))
    {
        Some(("[rejected", rest)) => {
            format!("`{}` has other work there, and `overwrite` is off", rest.split(' ').next().unwrap_or(rest))
        }
        other => contact.scrub(&shorten(other.map_or(line, |(_, rest)| rest), 300)),
    };
    let shown: Vec<_> = lines.iter().take(REJECTIONS_SHOWN).map(describe).collect();
    (!lines.is_empty()).then(|| Error::Upstream {
        message: format!("the target did not take everything: {}", shown.join("; ")),
        passing: false,
    })
}
