//! Reads version 1 revlogs, the files in which Mercurial keeps changesets, manifests and files.
//!
//! Anything unexpected gives `None`, upon which the caller asks Mercurial itself.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use repoyard_base::clock::Time;
use repoyard_base::text::decode_stored;

use crate::{Changeset, ChangesetId};

const ENTRY_BYTES: usize = 64;
const ENTRIES_PER_READ: usize = 1024;
const LARGEST_TEXT: u64 = 256 << 20;
const LARGEST_FILE: u32 = 1 << 20;
const INLINE: u32 = 1 << 16;
const GENERAL_DELTA: u32 = 1 << 17;

pub(super) struct Revlog {
    index: File,
    data_path: PathBuf,
    /// If data lies between the index entries, where each entry starts.
    inline: Option<Vec<u64>>,
    has_general_delta: bool,
    pub len: usize,
}

struct Entry {
    offset: u64,
    flags: u16,
    length: u32,
    full_length: u32,
    base: usize,
    parents: [Option<usize>; 2],
    node: [u8; 20],
}

impl Entry {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let packed = u64::from_be_bytes(bytes.get(..8)?.try_into().ok()?);
        Some(Self {
            offset: packed >> 16,
            flags: packed as u16,
            length: number(bytes, 8)?,
            full_length: number(bytes, 12)?,
            base: number(bytes, 16)? as usize,
            parents: [number(bytes, 24)?, number(bytes, 28)?]
                .map(|parent| (parent != u32::MAX).then_some(parent as usize)),
            node: bytes.get(32..52)?.try_into().ok()?,
        })
    }
}

fn number(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(bytes.get(at..at + 4)?.try_into().ok()?))
}

fn read_at(file: &File, offset: u64, length: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; Some(length).filter(|&length| length as u64 <= LARGEST_TEXT)?];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

impl Revlog {
    pub fn open(path: &Path) -> Option<Self> {
        let index = File::open(path).ok()?;
        let size = index.metadata().ok()?.len();
        let header = number(&read_at(&index, 0, 4)?, 0)?;
        if header & !(INLINE | GENERAL_DELTA) != 1 {
            return None;
        }
        let mut inline = None;
        if header & INLINE != 0 {
            let whole = read_at(&index, 0, size as usize)?;
            let starts = inline.insert(Vec::new());
            let mut next = 0;
            while next < whole.len() {
                starts.push(next as u64);
                next += ENTRY_BYTES + number(&whole, next + 8)? as usize;
            }
        } else if size % ENTRY_BYTES as u64 != 0 {
            return None;
        }
        let len = inline.as_ref().map_or(size as usize / ENTRY_BYTES, Vec::len);
        Some(Self {
            index,
            data_path: path.with_extension("d"),
            inline,
            has_general_delta: header & GENERAL_DELTA != 0,
            len,
        })
    }

    fn entry(&self, revision: usize) -> Option<Entry> {
        let start = match &self.inline {
            Some(starts) => *starts.get(revision)?,
            None => (revision * ENTRY_BYTES) as u64,
        };
        let entry = Entry::parse(&read_at(&self.index, start, ENTRY_BYTES)?)?;
        let offset = match self.inline {
            Some(_) => start + ENTRY_BYTES as u64,
            // The file's header takes the place of the first offset.
            None if revision == 0 => 0,
            None => entry.offset,
        };
        Some(Entry { offset, ..entry })
    }

    /// Visits the revisions from the newest, until `visit` returns false.
    fn scan(&self, mut visit: impl FnMut(usize, Entry) -> bool) -> Option<()> {
        for first in (0..self.len).step_by(ENTRIES_PER_READ).rev() {
            let count = ENTRIES_PER_READ.min(self.len - first);
            let batch = match self.inline {
                Some(_) => None,
                None => Some(read_at(&self.index, (first * ENTRY_BYTES) as u64, count * ENTRY_BYTES)?),
            };
            for place in (0..count).rev() {
                let entry = match &batch {
                    Some(batch) => Entry::parse(&batch[place * ENTRY_BYTES..])?,
                    None => self.entry(first + place)?,
                };
                if !visit(first + place, entry) {
                    return Some(());
                }
            }
        }
        Some(())
    }

    /// The revision with this hash.
    pub fn find(&self, node: &[u8]) -> Option<usize> {
        let mut found = None;
        self.scan(|revision, entry| {
            found = (entry.node == node).then_some(revision);
            found.is_none()
        })?;
        found
    }

    /// The revisions with these hashes, in their order.
    pub fn find_all(&self, nodes: &[Vec<u8>]) -> Option<Vec<usize>> {
        let wanted: HashSet<_> = nodes.iter().map(Vec::as_slice).collect();
        let mut found = HashMap::new();
        self.scan(|revision, entry| {
            found.extend(wanted.get(&entry.node[..]).map(|node| (*node, revision)));
            found.len() < wanted.len()
        })?;
        nodes.iter().map(|node| found.get(&node[..]).copied()).collect()
    }

    /// A revision and its ancestors, newest first.
    pub fn lineage(&self, node: &[u8]) -> Option<Vec<ChangesetId>> {
        let mut is_reached = vec![false; self.len];
        is_reached[self.find(node)?] = true;
        let mut lineage = Vec::new();
        self.scan(|revision, entry| {
            if is_reached[revision] {
                lineage.push(ChangesetId::from_bytes(&entry.node));
                let parents = entry.parents.into_iter().flatten().filter(|&parent| parent < revision);
                parents.for_each(|parent| is_reached[parent] = true);
            }
            true
        })?;
        Some(lineage)
    }

    pub fn text(&self, mut revision: usize) -> Option<Vec<u8>> {
        let separate = if self.inline.is_some() { None } else { Some(File::open(&self.data_path).ok()?) };
        let mut chain = Vec::new();
        loop {
            let entry = self.entry(revision).filter(|entry| entry.flags == 0 && entry.base <= revision)?;
            chain.push(decompress(read_at(
                separate.as_ref().unwrap_or(&self.index),
                entry.offset,
                entry.length as usize,
            )?)?);
            if entry.base == revision {
                break;
            }
            revision = if self.has_general_delta { entry.base } else { revision - 1 };
        }
        let full = chain.pop()?;
        chain.iter().rev().try_fold(full, |text, delta| patch(&text, delta))
    }

    /// Reads a revision of the changelog, and the hash of its manifest.
    pub fn changeset(&self, revision: usize) -> Option<(Changeset, Vec<u8>)> {
        let text = self.text(revision)?;
        let mut lines = text.splitn(3, |&byte| byte == b'\n');
        let manifest = hex::decode(lines.next()?).ok()?;
        let author = lines.next()?;
        let rest = lines.next()?;
        let seconds: f64 = std::str::from_utf8(rest.split(|&byte| byte == b' ').next()?).ok()?.parse().ok()?;
        let message = &rest[rest.windows(2).position(|pair| pair == b"\n\n")? + 2..];
        // The line of the date ends with further fields, between which stand NULs.
        let extras =
            rest.split(|&byte| byte == b'\n').next()?.splitn(3, |&byte| byte == b' ').nth(2).unwrap_or_default();
        let branch = extras.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(b"branch:"));
        let entry = self.entry(revision)?;
        let id_of = |parent| Some(ChangesetId::from_bytes(&self.entry(parent)?.node));
        let changeset = Changeset {
            id: ChangesetId::from_bytes(&entry.node),
            parents: entry.parents.into_iter().flatten().map(id_of).collect::<Option<_>>()?,
            branch: branch.filter(|name| *name != b"default").map(|name| decode_stored(name).replace(r"\\", r"\")),
            revision: revision as i64,
            author: decode_stored(author),
            date: Time::from_seconds(seconds as i64),
            message: decode_stored(message),
            files: None,
        };
        Some((changeset, manifest))
    }
}

/// One revision of a file. Only usual names are found, and since the revision is looked up by its hash, never a wrong one.
pub(super) fn small_file(store: &Path, path: &[u8], node: &[u8]) -> Option<Vec<u8>> {
    let mut name = "data/".to_owned();
    for &byte in path {
        match byte {
            b'.' | b'/' if name.ends_with('/') => name += "~2e",
            b'A'..=b'Z' | b'_' => name.extend(['_', byte.to_ascii_lowercase().into()]),
            b' '..=b'}' => name.push(byte.into()),
            _ => name += &format!("~{byte:02x}"),
        }
    }
    let log = Revlog::open(&store.join(name + ".i"))?;
    let revision = log.find(node)?;
    log.entry(revision).filter(|entry| entry.full_length <= LARGEST_FILE)?;
    let text = log.text(revision)?;
    // Where a copy came from stands between two of these marks.
    match text.strip_prefix(b"\x01\n") {
        Some(rest) => Some(rest[rest.windows(2).position(|pair| pair == b"\x01\n")? + 2..].to_vec()),
        None => Some(text),
    }
}

fn decompress(chunk: Vec<u8>) -> Option<Vec<u8>> {
    let mut text = Vec::new();
    let read = match chunk.first() {
        None | Some(0) => return Some(chunk),
        Some(b'u') => return Some(chunk[1..].to_vec()),
        Some(b'x') => flate2::read::ZlibDecoder::new(&chunk[..]).take(LARGEST_TEXT).read_to_end(&mut text),
        Some(0x28) => {
            ruzstd::decoding::StreamingDecoder::new(&chunk[..]).ok()?.take(LARGEST_TEXT).read_to_end(&mut text)
        }
        Some(_) => return None,
    };
    read.ok().filter(|&length| (length as u64) < LARGEST_TEXT).map(|_| text)
}

/// A delta is a list of hunks: the start and end of what to replace, a length, and that many new bytes.
fn patch(base: &[u8], mut delta: &[u8]) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(base.len() + delta.len());
    let mut copied = 0;
    while !delta.is_empty() {
        let start = number(delta, 0)? as usize;
        let end = number(delta, 4)? as usize;
        let length = number(delta, 8)? as usize;
        text.extend_from_slice(base.get(copied..start)?);
        text.extend_from_slice(delta.get(12..12 + length)?);
        (copied, delta) = (end, &delta[12 + length..]);
    }
    text.extend_from_slice(base.get(copied..)?);
    Some(text)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn hunks_replace_ranges() {
        let hunk = |start: u32, end: u32, new: &[u8]| {
            [&start.to_be_bytes(), &end.to_be_bytes(), &(new.len() as u32).to_be_bytes(), new].concat()
        };
        assert_eq!(patch(b"abcdef", &[hunk(0, 1, b"XY"), hunk(4, 6, b"")].concat()).unwrap(), b"XYbcd");
        assert_eq!(patch(b"abc", &hunk(2, 9, b"")), None);
    }

    #[test]
    fn damaged_files_give_none_and_never_panic() {
        let text = format!("{}\nAnn\n86400 0\nfile\n\nHello", "0".repeat(40));
        let mut sound = vec![0; ENTRY_BYTES];
        sound[..4].copy_from_slice(&(INLINE | 1).to_be_bytes());
        sound[8..12].copy_from_slice(&(text.len() as u32 + 1).to_be_bytes());
        sound.extend(format!("u{text}").bytes());
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut random = StdRng::seed_from_u64(3);
        let read = |bytes: &[u8]| {
            std::fs::write(file.path(), bytes).unwrap();
            Revlog::open(file.path()).and_then(|log| log.changeset(0)).map(|(changeset, _)| changeset.message)
        };
        assert_eq!(read(&sound).as_deref(), Some("Hello"));
        for _ in 0..500 {
            let mut damaged = sound.clone();
            damaged[random.random_range(0..sound.len())] = random.random_range(0..4);
            read(&damaged);
            assert_eq!(read(&sound[..random.random_range(0..sound.len())]), None);
        }
    }
}
