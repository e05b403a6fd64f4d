//! The hooks that plain Git would run in a repository. This blocks.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use repoyard_base::files;

/// The hooks that Kallithea and RhodeCode install have one of these near their start.
const MARKS: [&str; 2] = ["KALLITHEA_HOOK_VER", "RC_HOOK_VER"];
const SEARCHED_BYTES: u64 = 8192;

pub(super) fn custom_in(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in files::entries(folder)? {
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_program = |file: fs::Metadata| file.is_file() && file.permissions().mode() & 0o111 != 0;
        if !name.ends_with(".sample") && entry.path().metadata().is_ok_and(is_program) && !is_built_in(&entry.path()) {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

fn is_built_in(hook: &Path) -> bool {
    let mut start = Vec::new();
    fs::File::open(hook).and_then(|file| file.take(SEARCHED_BYTES).read_to_end(&mut start)).ok();
    MARKS.iter().any(|mark| String::from_utf8_lossy(&start).contains(mark))
}
