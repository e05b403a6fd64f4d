//! Reads version 1 revlogs, the files in which Mercurial keeps changesets and manifests.
//!
//! Anything unexpected gives `None`, upon which the caller asks Mercurial itself.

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
    base: usize,
    node: [u8; 20],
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
        let bytes = read_at(&self.index, start, ENTRY_BYTES)?;
        let packed = u64::from_be_bytes(bytes[..8].try_into().ok()?);
        let offset = match self.inline {
            Some(_) => start + ENTRY_BYTES as u64,
            // The file's header takes the place of the first offset.
            None if revision == 0 => 0,
            None => packed >> 16,
        };
        Some(Entry {
            offset,
            flags: packed as u16,
            length: number(&bytes, 8)?,
            base: number(&bytes, 16)? as usize,
            node: bytes[32..52].try_into().ok()?,
        })
    }

    /// The revision with this hash, searching from the newest.
    pub fn find(&self, node: &[u8]) -> Option<usize> {
        if self.inline.is_some() {
            return (0..self.len).rev().find(|&revision| self.entry(revision).is_some_and(|entry| entry.node == node));
        }
        (0..self.len).step_by(ENTRIES_PER_READ).rev().find_map(|first| {
            let bytes = read_at(
                &self.index,
                (first * ENTRY_BYTES) as u64,
                ENTRIES_PER_READ.min(self.len - first) * ENTRY_BYTES,
            )?;
            bytes.chunks_exact(ENTRY_BYTES).position(|entry| &entry[32..52] == node).map(|place| first + place)
        })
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
        let changeset = Changeset {
            id: ChangesetId::from_bytes(&self.entry(revision)?.node),
            revision: revision as i64,
            author: decode_stored(author),
            date: Time::from_seconds(seconds as i64),
            message: decode_stored(message),
            files: None,
        };
        Some((changeset, manifest))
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
