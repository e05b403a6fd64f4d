//! Text as people really save and type it.

use std::time::Duration;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const LONGEST_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);

/// Decodes a document in UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode_document(bytes: &[u8]) -> Result<String, String> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err("the text is UTF-32; save it as UTF-8".to_owned());
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let body = &bytes[mark..];
    match encoding.decode_without_bom_handling_and_without_replacement(body) {
        Some(text) => Ok(text.trim_start_matches('\u{feff}').to_owned()),
        None if encoding == UTF_8 => {
            let line = 1 + body[..Encoding::utf8_valid_up_to(body)].iter().filter(|&&byte| byte == b'\n').count();
            Err(format!("line {line} is not valid UTF-8; save the text as UTF-8"))
        }
        None => Err(format!("the text is not valid {}; save it as UTF-8", encoding.name())),
    }
}

/// Decodes text from a repository: UTF-8 if it is valid, else Latin-1, which loses no byte.
pub fn decode_stored(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned(),
    }
}

/// Decodes a path part by part, since each part may have been made on another system.
pub fn decode_path(bytes: &[u8]) -> String {
    match std::str::from_utf8(bytes) {
        Ok(text) => text.to_owned(),
        Err(_) => bytes.split(|&byte| byte == b'/').map(decode_stored).collect::<Vec<_>>().join("/"),
    }
}

pub fn parse_flag(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err(format!("`{}` is neither true nor false", shorten(text, 60))),
    }
}

/// Reads seconds (`90`, `0.5`) or a length with units (`10m`, `8h`, `1h 30m`).
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    let parsed = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // humantime would read a capital M as months; people mean minutes.
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    parsed
        .filter(|duration| *duration <= LONGEST_DURATION)
        .ok_or_else(|| format!("`{}` is not a length of time like 90, 10m, 8h or 7d", shorten(text, 60)))
}

/// Reads bytes (`1000`) or a size with a unit (`500M`, `2 GB`, `1.5GiB`). Units are powers of 1,024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|letter| ["", "b", "ib"].iter().any(|end| unit == format!("{letter}{end}")));
    let size = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    let size = size.filter(|size| (0.0..1e18).contains(size));
    size.map(|size| size as u64).ok_or_else(|| format!("`{}` is not a size like 500M or 2GB", shorten(text, 60)))
}

pub fn format_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// Cuts text to `limit` characters, marking the cut.
pub fn shorten(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Replaces `word` wherever it is not part of a longer one.
pub fn replace_word(text: &str, word: &str, replacement: &str) -> String {
    let mut replaced = String::new();
    let mut copied = 0;
    for (start, _) in text.match_indices(word).filter(|_| !word.is_empty()) {
        let end = start + word.len();
        if !text[..start].ends_with(char::is_alphanumeric) && !text[end..].starts_with(char::is_alphanumeric) {
            replaced += &text[copied..start];
            replaced += replacement;
            copied = end;
        }
    }
    replaced + &text[copied..]
}

/// The candidate that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = shorten(typed.trim(), 80).to_lowercase();
    let scored = candidates.into_iter().map(|name| (strsim::damerau_levenshtein(&typed, name), name));
    scored.filter(|(distance, name)| *distance <= (name.len() / 3).max(2)).min().map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn documents_decode_in_every_unicode_form() {
        let text = "{\"name\": \"Grüße\"}";
        for mark in ["", "\u{feff}"] {
            let marked = format!("{mark}{text}");
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(decode_document(bytes).unwrap(), text);
            }
        }
        assert!(decode_document(b"a\nGr\xfc\xdfe").unwrap_err().contains("line 2"));
    }

    #[test]
    fn durations_take_seconds_and_units() {
        for (text, seconds) in [("90", 90), (" 10m ", 600), ("10M", 600), ("8 hours", 28_800), ("1h 30m", 5400)] {
            assert_eq!(parse_duration(text).unwrap().as_secs(), seconds, "{text}");
        }
        for text in ["-1", "NaN", "inf", "soon", "", "1e30"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_whole_words_are_replaced() {
        assert_eq!(replace_word("a@host: a bad path, 'a'", "a", "*"), "*@host: * bad path, '*'");
        assert_eq!(replace_word("a b", "", "*"), "a b");
    }

    #[test]
    fn paths_decode_part_by_part() {
        assert_eq!(decode_path(b"gr\xc3\xbc\xc3\x9fe/caf\xe9"), "grüße/café");
    }

    #[test]
    fn sizes_parse_as_people_write_them() {
        let sizes = ["0", " 1000 ", "500M", "2 gb", "1.5KiB"].map(|text| parse_size(text).unwrap());
        assert_eq!(sizes, [0, 1000, 500 << 20, 2 << 30, 1536]);
        assert!(["", "-1", "big", "1,5G", "1 GBs"].iter().all(|text| parse_size(text).is_err()));
    }
}
