//! The small texts that stand for large files in a history.

use std::fmt;
use std::ops::Range;

use repoyard_base::Vcs;
use serde::{Deserialize, Serialize};

/// How long a pointer of Git LFS can be.
pub(crate) const POINTER_BYTES: Range<usize> = 120..1024;
/// Mercurial keeps its pointers in this folder, under the files' own paths.
pub const STANDINS: &str = ".hglf";
const VERSIONS: [&str; 3] =
    ["https://git-lfs.github.com/spec/v1", "https://hawser.github.com/spec/v1", "http://git-media.io/v/2"];

/// Git's SHA-256 or Mercurial's SHA-1 of the content, in lower case, and so safe as a file's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LargeId(String);

impl LargeId {
    pub fn parse(vcs: Vcs, text: &str) -> Option<Self> {
        let digits = if vcs == Vcs::Git { 64 } else { 40 };
        let is_hash = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_hash.then(|| Self(text.to_ascii_lowercase()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for LargeId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pointer {
    pub id: LargeId,
    /// Mercurial's do not say.
    pub size: Option<u64>,
}

impl Pointer {
    pub(crate) fn parse(vcs: Vcs, content: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(content).ok().filter(|text| text.len() < POINTER_BYTES.end)?.trim();
        if vcs == Vcs::Hg {
            return Some(Self { id: LargeId::parse(vcs, text)?, size: None });
        }
        let mut lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with("ext-"));
        lines.next()?.strip_prefix("version ").filter(|version| VERSIONS.contains(version))?;
        let id = LargeId::parse(vcs, lines.next()?.strip_prefix("oid sha256:")?)?;
        // Git LFS leaves an empty file as it is, and stores nothing for it.
        let size = lines.next()?.strip_prefix("size ")?.parse().ok().filter(|size| *size > 0)?;
        lines.next().is_none().then_some(Self { id, size: Some(size) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_pointer_is_one() {
        let id = "ab".repeat(32);
        let usual = format!("version {}\noid sha256:{id}\nsize 12\n", VERSIONS[0]);
        let size_of = |text: &str| Pointer::parse(Vcs::Git, text.as_bytes())?.size;
        let extended = usual.replace("oid ", &format!("ext-0-zip sha256:{id}\noid "));
        for text in [&usual, &usual.replace('\n', "\r\n"), &extended] {
            assert_eq!(size_of(text), Some(12), "{text}");
        }
        let outside = usual.replace(&id, &format!("../{}", &id[3..]));
        for text in [format!("Like this:\n{usual}"), format!("{usual}more\n"), usual.replace("12", "-1"), outside] {
            assert_eq!(size_of(&text), None, "{text}");
        }
    }
}
