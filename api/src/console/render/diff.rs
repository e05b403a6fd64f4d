//! A diff in Git's format as files and lines, with as much of it as a page can hold.

use md5::{Digest, Md5};
use repoyard_base::text::{decode_path, decode_stored, shorten};

use super::text::LONGEST_LINE;

/// So much is read and counted.
pub const MOST_BYTES: usize = 4 << 20;
const MOST_FILES: usize = 500;
const MOST_LINES: usize = 8000;
/// Unless it is the only file.
const MOST_LINES_OF_A_FILE: usize = 2000;

#[derive(Default)]
pub struct Diff {
    pub files: Vec<File>,
    /// Counted, but not among `files`.
    pub more_files: usize,
    pub added: usize,
    pub removed: usize,
    /// Whether it goes on beyond what was counted.
    pub is_cut: bool,
}

#[derive(Default)]
pub struct File {
    /// As it is stored.
    pub path: Vec<u8>,
    /// What happened to it besides its lines, such as `added` or `renamed from x`.
    pub remarks: Vec<String>,
    pub is_deleted: bool,
    pub added: usize,
    pub removed: usize,
    pub lines: Vec<Line>,
    pub lines_left_out: usize,
}

pub struct Line {
    pub class: &'static str,
    /// Its numbers, or 0 on a side that lacks it.
    pub old: usize,
    pub new: usize,
    pub text: String,
}

impl Diff {
    pub fn parse(text: &[u8], is_cut: bool) -> Self {
        let mut sections: Vec<Vec<&[u8]>> = Vec::new();
        for line in text.strip_suffix(b"\n").unwrap_or(text).split(|&byte| byte == b'\n') {
            match sections.last_mut().filter(|_| !line.starts_with(b"diff --git ")) {
                Some(section) => section.push(line),
                None if line.is_empty() => {}
                None => sections.push(vec![line]),
            }
        }
        let per_file = if sections.len() == 1 { MOST_LINES } else { MOST_LINES_OF_A_FILE };
        let mut diff = Self { is_cut, ..Self::default() };
        let mut room = MOST_LINES;
        for section in sections {
            let is_listed = diff.files.len() < MOST_FILES;
            let file = File::parse(&section, if is_listed { room.min(per_file) } else { 0 });
            room -= file.lines.len();
            diff.added += file.added;
            diff.removed += file.removed;
            if is_listed { diff.files.push(file) } else { diff.more_files += 1 }
        }
        diff
    }
}

impl File {
    fn parse(section: &[&[u8]], room: usize) -> Self {
        let (head, hunks) =
            section.split_at(section.iter().position(|line| line.starts_with(b"@@")).unwrap_or(section.len()));
        let mut file = Self::default();
        head.iter().for_each(|line| file.read_header(line));
        let mut next = [0; 2];
        for line in hunks {
            let (class, sides) = match line.first() {
                Some(b'@') => {
                    next = hunk_starts(line);
                    ("hunk", [false, false])
                }
                Some(b'+') => ("added", [false, true]),
                Some(b'-') => ("removed", [true, false]),
                Some(b'\\') => ("about", [false, false]),
                _ => ("same", [true, true]),
            };
            file.added += usize::from(class == "added");
            file.removed += usize::from(class == "removed");
            let [old, new] = [0, 1].map(|side| if sides[side] { next[side] } else { 0 });
            next = [0, 1].map(|side| next[side].saturating_add(usize::from(sides[side])));
            if file.lines.len() < room {
                file.lines.push(Line {
                    class,
                    old,
                    new,
                    text: shorten(decode_stored(line).trim_end_matches('\r'), LONGEST_LINE),
                });
            }
        }
        file.lines_left_out = hunks.len() - file.lines.len();
        file
    }

    fn read_header(&mut self, line: &[u8]) {
        let after = |start: &str| line.strip_prefix(start.as_bytes());
        if let Some(both) = after("diff --git ") {
            // Unless a later line names the new path, both halves are alike, whatever spaces they hold.
            self.path = unquote(&both[..both.len() / 2]).get(2..).unwrap_or_default().to_vec();
        } else if let Some(path) = after("rename to ").or(after("copy to ")) {
            self.path = unquote(path);
        } else if let Some(path) = after("rename from ") {
            self.remarks.push(format!("renamed from {}", decode_path(&unquote(path))));
        } else if let Some(path) = after("copy from ") {
            self.remarks.push(format!("copied from {}", decode_path(&unquote(path))));
        } else if let Some(mode) = after("new mode ") {
            self.remarks.push(format!("mode {}", decode_stored(mode)));
        } else if after("new file").is_some() {
            self.remarks.push("added".to_owned());
        } else if after("deleted file").is_some() {
            self.is_deleted = true;
            self.remarks.push("deleted".to_owned());
        } else if after("Binary file").is_some() {
            self.remarks.push("binary".to_owned());
        }
    }

    pub fn name(&self) -> String {
        decode_path(&self.path)
    }

    /// What Kallithea's anchors end with.
    pub fn digest(&self) -> String {
        Md5::digest(&self.path)[..6].iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// Reads `@@ -OLD,N +NEW,N @@`.
fn hunk_starts(line: &[u8]) -> [usize; 2] {
    let line = String::from_utf8_lossy(line);
    let start = |word: &str| word.get(1..)?.split(',').next()?.parse().ok();
    [1, 2].map(|place| line.split(' ').nth(place).and_then(start).unwrap_or(0))
}

/// Git puts an unusual name in quotes, with C's escapes.
fn unquote(name: &[u8]) -> Vec<u8> {
    let Some(mut rest) = name.strip_prefix(b"\"").and_then(|name| name.strip_suffix(b"\"")) else {
        return name.to_vec();
    };
    let mut plain = Vec::new();
    loop {
        let (byte, tail) = match rest {
            [b'\\', high @ b'0'..=b'3', middle, low, tail @ ..] => {
                ((high & 3) << 6 | (middle & 7) << 3 | (low & 7), tail)
            }
            [b'\\', letter, tail @ ..] => {
                (b"abtnvfr".iter().position(|known| known == letter).map_or(*letter, |place| place as u8 + 7), tail)
            }
            [byte, tail @ ..] => (*byte, tail),
            [] => return plain,
        };
        plain.push(byte);
        rest = tail;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "diff --git a/a b/c b/a b/c\n--- a/a b/c\n+++ b/a b/c\n@@ -4,2 +7,2 @@\n same\n--- old\n+++ new\n\
        diff --git \"a/\\303\\274\\t\" \"b/\\303\\274\\t\"\nnew file mode 100644\nBinary files differ\n\
        diff --git a/x b/longer\nrename from x\nrename to longer\n";

    #[test]
    fn names_counts_and_numbers_are_found() {
        let diff = Diff::parse(SAMPLE.as_bytes(), false);
        assert_eq!(diff.files.iter().map(File::name).collect::<Vec<_>>(), ["a b/c", "ü\t", "longer"]);
        assert_eq!((diff.added, diff.removed, diff.files[1].remarks.join(" ")), (1, 1, "added binary".to_owned()));
        let numbers: Vec<_> = diff.files[0].lines.iter().map(|line| (line.old, line.new)).collect();
        assert_eq!(numbers, [(0, 0), (4, 7), (5, 0), (0, 8)]);
    }

    #[test]
    fn a_diff_can_be_cut_anywhere() {
        let counts: Vec<_> =
            (0..SAMPLE.len()).map(|end| Diff::parse(&SAMPLE.as_bytes()[..end], true).files.len()).collect();
        assert!(counts.is_sorted() && counts[0] == 0);
    }
}
