//! A file's bytes as lines.

use repoyard_base::text::{decode_document, decode_stored, shorten};

pub const MOST_BYTES: usize = 1 << 20;
const MOST_LINES: usize = 10_000;
pub const LONGEST_LINE: usize = 2000;
/// As in Git, a NUL among so many bytes makes a file binary.
const SNIFFED_BYTES: usize = 8000;

pub struct Text {
    pub lines: Vec<String>,
    /// What was left out or guessed.
    pub notes: Vec<String>,
}

/// The text and whether its encoding was guessed, or `None` for a binary file.
pub fn decode(bytes: &[u8]) -> Option<(String, bool)> {
    if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
        return decode_document(bytes).ok().map(|text| (text, false));
    }
    if bytes.iter().take(SNIFFED_BYTES).any(|&byte| byte == 0) {
        return None;
    }
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    Some(match std::str::from_utf8(bytes) {
        Ok(text) => (text.to_owned(), false),
        // Cut in the middle of a character.
        Err(error) if error.error_len().is_none() => (decode_stored(&bytes[..error.valid_up_to()]), false),
        Err(_) => (decode_stored(bytes), true),
    })
}

impl Text {
    /// `is_cut` says that the file goes on after `bytes`.
    pub fn of(bytes: &[u8], is_cut: bool) -> Option<Self> {
        let (text, is_guess) = decode(bytes)?;
        let lines: Vec<_> = text.lines().take(MOST_LINES).map(|line| shorten(line, LONGEST_LINE)).collect();
        let mut notes = Vec::new();
        if is_cut || text.lines().nth(MOST_LINES).is_some() {
            notes.push(format!("This file is too large to show whole. It goes on after line {}.", lines.len()));
        }
        if lines.iter().any(|line| line.chars().count() > LONGEST_LINE) {
            notes.push(format!("Lines are cut after {LONGEST_LINE} characters."));
        }
        if is_guess {
            notes.push("This file is not UTF-8, and is read as Latin-1.".to_owned());
        }
        Some(Self { lines, notes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_read_however_it_was_saved() {
        let utf16: Vec<u8> = "\u{feff}Grüße\r\nb".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in ["Grüße\nb\n".as_bytes(), "\u{feff}Grüße\r\nb".as_bytes(), &utf16, b"Gr\xfc\xdfe\nb"] {
            assert_eq!(Text::of(bytes, false).unwrap().lines, ["Grüße", "b"]);
        }
        assert!(Text::of(b"a\0b", false).is_none());
        assert_eq!(Text::of(&"äö".as_bytes()[..3], true).unwrap().lines, ["ä"]);
    }
}
