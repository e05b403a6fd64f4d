//! What a copy takes over from its source besides the history. It stands in the copy's hgrc, so that plain `hg` obeys it too.

use std::path::Path;
use std::{fs, io};

use repoyard_base::files;
use serde::Deserialize;

const START: &str = "# Repoyard keeps these lines as the source has them. Those below take precedence.\n";
const END: &str = "# End of Repoyard's lines.\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) struct Habits {
    /// Whether changesets become public by being there.
    pub publishes: bool,
    pub exchanges_markers: bool,
}

impl Habits {
    pub const USUAL: Self = Self { publishes: true, exchanges_markers: false };

    /// The hgrc with these habits in place of earlier ones.
    fn written_into(self, hgrc: &[u8]) -> Vec<u8> {
        let hgrc = hgrc.strip_prefix("\u{feff}".as_bytes()).filter(|_| self != Self::USUAL).unwrap_or(hgrc);
        let find = |line: &str| hgrc.windows(line.len()).position(|window| window == line.as_bytes());
        let (before, after) = match find(START).zip(find(END)) {
            Some((start, end)) if start < end => (&hgrc[..start], &hgrc[end + END.len()..]),
            _ => (&[][..], hgrc),
        };
        let phases = if self.publishes { "" } else { "[phases]\npublish = False\n" };
        let markers = if self.exchanges_markers { "[experimental]\nevolution = all\n" } else { "" };
        let ours = if self == Self::USUAL { String::new() } else { [START, phases, markers, END].concat() };
        [before, ours.as_bytes(), after].concat()
    }

    /// The repository's hgrc as it should be, unless it is so already. This blocks.
    fn changed_hgrc(self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        let old = files::absent_as_none(fs::read(path.join(".hg/hgrc")))?.unwrap_or_default();
        Ok(Some(self.written_into(&old)).filter(|new| *new != old))
    }

    pub fn are_kept_by(self, path: &Path) -> bool {
        matches!(self.changed_hgrc(path), Ok(None))
    }

    pub fn give_to(self, path: &Path) -> io::Result<()> {
        self.changed_hgrc(path)?.map_or(Ok(()), |hgrc| files::replace(&path.join(".hg/hgrc"), &hgrc))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_admins_lines_stay_and_come_last() {
        let own = b"[web]\r\ndescription = caf\xe9";
        let drafts = Habits { publishes: false, exchanges_markers: false };
        let written = drafts.written_into(&Habits { exchanges_markers: true, ..drafts }.written_into(own));
        assert_eq!(written, [START.as_bytes(), b"[phases]\npublish = False\n", END.as_bytes(), own].concat());
        assert_eq!(Habits::USUAL.written_into(&written), own);
    }
}
