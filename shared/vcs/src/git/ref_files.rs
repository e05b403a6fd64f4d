//! Reads the files that hold refs, which is several times quicker than libgit2 and tells which refs are broken. This blocks.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fs, io};

use git2::Oid;
use repoyard_base::files;

use super::commit::parse_oid;
use super::layout::loose_refs;

/// As in Git.
const MOST_HOPS: usize = 5;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Target {
    Object(Oid),
    Symbolic(Vec<u8>),
    Unreadable,
}

/// Every ref by its whole name.
pub(super) struct RefFiles(pub BTreeMap<Vec<u8>, Target>);

pub(super) fn parse_target(content: &[u8]) -> Target {
    match content.strip_prefix(b"ref:") {
        Some(name) => Target::Symbolic(name.trim_ascii().to_vec()),
        None => content.get(..40).and_then(parse_oid).map_or(Target::Unreadable, Target::Object),
    }
}

impl RefFiles {
    pub fn read(path: &Path) -> io::Result<Self> {
        // Loose ones first: one that is packed meanwhile is in the new file before it goes.
        let mut loose = Vec::new();
        for name in loose_refs(path)?.into_iter().filter(|name| !name.as_os_str().as_bytes().ends_with(b".lock")) {
            let content = files::absent_as_none(fs::read(path.join(&name)))?;
            loose.extend(content.map(|content| (name.as_os_str().as_bytes().to_vec(), parse_target(&content))));
        }
        let packed = files::absent_as_none(fs::read(path.join("packed-refs")))?.unwrap_or_default();
        let entry =
            |line: &[u8]| Some((line.get(40..)?.strip_prefix(b" ")?.to_vec(), Target::Object(parse_oid(&line[..40])?)));
        let mut all: BTreeMap<_, _> = packed.split(|&byte| byte == b'\n').filter_map(entry).collect();
        all.extend(loose);
        Ok(Self(all))
    }

    /// The object that a ref leads to, through any symbolic ones.
    pub fn resolve<'a>(&'a self, mut target: &'a Target) -> Option<Oid> {
        for _ in 0..MOST_HOPS {
            match target {
                Target::Object(id) => return Some(*id),
                Target::Symbolic(name) => target = self.0.get(name)?,
                Target::Unreadable => break,
            }
        }
        None
    }
}
