//! All that the commands print. Names and messages come from other people, and must not steer the terminal.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

fn steers(character: char) -> bool {
    let sets_direction =
        matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    sets_direction || character.is_control() || matches!(character, '\u{2028}' | '\u{2029}')
}

/// Spells such characters as JSON does, so that inside a JSON string they still mean the same.
pub fn one_line(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if steers(character) { safe += &format!("\\u{:04x}", u32::from(character)) } else { safe.push(character) }
    }
    safe
}

/// Writes to standard output. Unlike `print!`, does not panic when the reader has gone, as `head` does.
pub fn print(text: &str) -> Result<ExitCode> {
    let lines: Vec<_> = text.split('\n').map(one_line).collect();
    let mut out = std::io::stdout();
    match out.write_all(lines.join("\n").as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

/// Writes one line to standard error.
pub fn tell(line: &str) {
    writeln!(std::io::stderr(), "{}", one_line(line)).ok();
}

/// Shows how many of how many are done: as a bar on a terminal, and otherwise in a line every few seconds.
pub fn progress(what: &'static str) -> Result<impl FnMut(usize, usize)> {
    const PAUSE: Duration = Duration::from_secs(2);
    let bar = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}")?)
        .with_message(what);
    let mut told_at = None::<Instant>;
    Ok(move |done: usize, total: usize| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
        if bar.is_hidden() && (done == total || told_at.is_none_or(|then| then.elapsed() > PAUSE)) {
            tell(&format!("{what}: {done} of {total}"));
            told_at = Some(Instant::now());
        }
    })
}
