//! Reading refs, and their names, which need not be UTF-8.

use std::path::Path;
use std::{fs, io};

use git2::Repository;
use repoyard_base::text::decode_path;
use repoyard_base::{Error, IoContext};

use super::ref_files::{RefFiles, Target, symbolic_target};
use super::{Git, ReadResult, changeset_id};
use crate::{RefMap, Refs};

pub(super) const HEADS: &str = "refs/heads/";
pub(super) const TAGS: &str = "refs/tags/";
const NOTES: &str = "refs/notes/";
pub(super) const KEPT: &str = "refs/repoyard/kept/";

/// Spells stray bytes as `\xNN`, which loses nothing, since no ref name has a backslash.
pub(super) fn escape(name: &[u8]) -> String {
    if let Ok(plain) = std::str::from_utf8(name) {
        return plain.to_owned();
    }
    let chunk = |chunk: std::str::Utf8Chunk| {
        chunk.invalid().iter().fold(chunk.valid().to_owned(), |text, byte| format!("{text}\\x{byte:02x}"))
    };
    name.utf8_chunks().map(chunk).collect()
}

pub(super) fn unescape(name: &str) -> Vec<u8> {
    let mut parts = name.split("\\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        bytes.extend(u8::from_str_radix(digits, 16));
        bytes.extend_from_slice(rest.as_bytes());
    }
    bytes
}

pub(super) fn is_movable(name: &[u8]) -> bool {
    [HEADS, TAGS, NOTES].iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

/// Whether Git would take this as the name of a branch.
pub fn is_valid_ref_name(short_name: &str) -> bool {
    !short_name.contains('\0') && git2::Reference::is_valid_name(&format!("{HEADS}{short_name}"))
}

/// Branches, tags and notes by their whole name, with tags not peeled.
#[derive(Default)]
pub(super) struct Movable {
    pub sound: RefMap,
    /// Those that cannot be read, or whose object is missing.
    pub broken: Vec<String>,
}

pub(super) fn files(git: &Git, repository: &Repository) -> ReadResult<RefFiles> {
    Ok(RefFiles::read(git, &repository.odb()?).doing("read the refs")?)
}

pub(super) fn movable(git: &Git, repository: &Repository) -> ReadResult<Movable> {
    let files = files(git, repository)?;
    let mut sound = Vec::new();
    let mut broken = Vec::new();
    for (name, target) in files.all().filter(|(name, _)| is_movable(name.as_bytes())) {
        match files.resolve(target) {
            Some((id, _)) => sound.push((name.clone(), hex::encode(id.as_bytes()))),
            None => broken.push(name.clone()),
        }
    }
    Ok(Movable { sound: sound.into_iter().collect(), broken })
}

/// The whole name of the branch that HEAD points at, whether or not it exists. This blocks.
pub(super) fn head(path: &Path) -> io::Result<Option<String>> {
    Ok(symbolic_target(&fs::read(path.join("HEAD"))?))
}

/// A branch's name as callers see it.
pub(super) fn shown_branch(name: &str) -> Option<String> {
    name.strip_prefix(HEADS).map(shown)
}

fn shown(short_name: &str) -> String {
    if short_name.contains('\\') { decode_path(&unescape(short_name)) } else { short_name.to_owned() }
}

/// Branches and tags as callers see them: short names, each with its commit.
pub(super) fn named(git: &Git, repository: &Repository) -> ReadResult<Refs> {
    let files = files(git, repository)?;
    if let Some((name, _)) = files.all().next().filter(|_| files.all().all(|(_, target)| *target == Target::Broken)) {
        return Err(Error::Vcs(format!("all its refs are broken, such as `{name}`")).into());
    }
    let under = |prefix: &str| {
        let commit_of = |(name, target): (&String, &Target)| {
            let short_name = name.strip_prefix(prefix)?;
            let (_, peeled) = files.resolve(target).filter(|(_, peeled)| peeled.is_commit)?;
            Some((shown(short_name), changeset_id(peeled.id)))
        };
        files.all().filter_map(commit_of).collect()
    };
    let mut refs = Refs { branches: under(HEADS), tags: under(TAGS), ..Refs::default() };
    let head = head(&git.path).doing("read the refs")?;
    refs.default_branch = head.as_deref().and_then(shown_branch).filter(|name| refs.branches.contains_key(name));
    Ok(refs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_escaping() {
        for name in [b"refs/heads/plain".as_slice(), b"caf\xe9/\xff\xfe1", "grüße".as_bytes()] {
            assert_eq!(unescape(&escape(name)), name);
        }
    }
}
