//! Reads commits and tags from their raw text.
//!
//! libgit2's own parser refuses the malformed author lines that old, real histories have and that Git accepts.

use encoding_rs::{Encoding, UTF_8};
use git2::{ObjectType, Odb, Oid};
use repoyard_base::Error;
use repoyard_base::text::decode_stored;

use super::ReadResult;

pub(super) struct RawCommit(Vec<u8>);

fn headers<'a>(object: &'a [u8], name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    let lines = object.split(|&byte| byte == b'\n').take_while(|line| !line.is_empty());
    lines.filter_map(move |line| line.strip_prefix(name.as_bytes())?.strip_prefix(b" "))
}

pub(super) fn parse_oid(text: &[u8]) -> Option<Oid> {
    let mut bytes = [0; 20];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    Oid::from_bytes(&bytes).ok()
}

/// Splits `Name <address> seconds zone` after the address.
fn split_signature(line: &[u8]) -> (&[u8], &[u8]) {
    line.split_at(line.iter().rposition(|&byte| byte == b'>').map_or(line.len(), |end| end + 1))
}

impl RawCommit {
    pub fn read(objects: &Odb, id: Oid) -> ReadResult<Self> {
        let object = objects.read(id)?;
        if object.kind() == ObjectType::Commit {
            Ok(Self(object.data().to_vec()))
        } else {
            Err(Error::Vcs(format!("{id} is not a commit")).into())
        }
    }

    pub fn tree(&self) -> ReadResult<Oid> {
        headers(&self.0, "tree").find_map(parse_oid).ok_or_else(|| Error::Vcs("a commit has no tree".to_owned()).into())
    }

    /// Git takes only those that follow the tree at once. A later line of that name is just another header.
    pub fn parents(&self) -> impl Iterator<Item = Oid> {
        self.0.split(|&byte| byte == b'\n').skip(1).map_while(|line| parse_oid(line.strip_prefix(b"parent ")?))
    }

    /// The commit date, or 0 if it cannot be read.
    pub fn seconds(&self) -> i64 {
        let date = split_signature(headers(&self.0, "committer").next().unwrap_or_default()).1;
        String::from_utf8_lossy(date).split_whitespace().next().and_then(|seconds| seconds.parse().ok()).unwrap_or(0)
    }

    pub fn author(&self) -> String {
        self.decode(split_signature(headers(&self.0, "author").next().unwrap_or_default()).0)
    }

    pub fn message(&self) -> String {
        self.decode(self.0.windows(2).position(|pair| pair == b"\n\n").map_or(&[], |end| &self.0[end + 2..]))
    }

    fn decode(&self, bytes: &[u8]) -> String {
        match headers(&self.0, "encoding").find_map(Encoding::for_label).filter(|encoding| *encoding != UTF_8) {
            Some(encoding) => encoding.decode_without_bom_handling(bytes).0.into_owned(),
            None => decode_stored(bytes),
        }
    }
}

/// What is left of an object once any tags around it are taken off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Peeled {
    pub id: Oid,
    pub is_commit: bool,
}

pub(super) fn peel(objects: &Odb, mut id: Oid) -> ReadResult<Peeled> {
    loop {
        let kind = objects.read_header(id)?.1;
        let inner = if kind == ObjectType::Tag {
            headers(objects.read(id)?.data(), "object").find_map(parse_oid)
        } else {
            None
        };
        match inner {
            Some(inner) => id = inner,
            None => return Ok(Peeled { id, is_commit: kind == ObjectType::Commit }),
        }
    }
}
