//! Reading refs, and their names, which need not be UTF-8.

use std::path::Path;
use std::{fs, io};

use git2::{OdbLookupFlags, Repository};
use repoyard_base::text::decode_path;
use repoyard_base::{Error, IoContext};

use super::ref_files::{RefFiles, Target, parse_target};
use super::{ReadResult, changeset_id, commit};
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
    /// Those of the sound ones that stand for another ref.
    pub symbolic: RefMap,
    /// Those that cannot be read, or whose object is missing.
    pub broken: Vec<String>,
}

pub(super) fn movable(repository: &Repository) -> ReadResult<Movable> {
    let files = RefFiles::read(repository.path()).doing("read the refs")?;
    // Objects are stored before the refs to them, so these include all that the refs need.
    let objects = repository.odb()?;
    objects.refresh()?;
    let exists = |id: &git2::Oid| objects.exists_ext(*id, OdbLookupFlags::NO_REFRESH) || objects.exists(*id);
    let mut refs = Movable::default();
    let mut sound = Vec::new();
    for (name, target) in files.0.iter().filter(|(name, _)| is_movable(name)) {
        match (files.resolve(target).filter(exists), target) {
            (None, _) => refs.broken.push(escape(name)),
            (Some(id), target) => {
                sound.push((escape(name), hex::encode(id.as_bytes())));
                if let Target::Symbolic(other) = target {
                    refs.symbolic.insert(escape(name), escape(other));
                }
            }
        }
    }
    Ok(Movable { sound: sound.into_iter().collect(), ..refs })
}

/// The whole name of the branch that HEAD points at, whether or not it exists. This blocks.
pub(super) fn head(path: &Path) -> io::Result<Option<String>> {
    Ok(match parse_target(&fs::read(path.join("HEAD"))?) {
        Target::Symbolic(name) => Some(escape(&name)),
        _ => None,
    })
}

/// A branch's name as callers see it.
pub(super) fn shown_branch(name: &str) -> Option<String> {
    name.strip_prefix(HEADS).map(shown)
}

fn shown(short_name: &str) -> String {
    decode_path(&unescape(short_name))
}

/// Branches and tags as callers see them: short names, each with its commit.
pub(super) fn named(repository: &Repository) -> ReadResult<Refs> {
    let objects = repository.odb()?;
    let mut refs = Refs::default();
    let Movable { sound, broken, .. } = movable(repository)?;
    if let Some(name) = broken.first().filter(|_| sound.is_empty()) {
        return Err(Error::Vcs(format!("all its refs are broken, such as `{name}`")).into());
    }
    for (name, target) in sound {
        let (map, short_name) = match (name.strip_prefix(HEADS), name.strip_prefix(TAGS)) {
            (Some(branch), _) => (&mut refs.branches, branch),
            (_, Some(tag)) => (&mut refs.tags, tag),
            _ => continue,
        };
        // One that leads to no commit has no place in a view, and must not spoil it for the others.
        if let Ok(Some(commit)) = commit::peel(&objects, git2::Oid::from_str(&target)?) {
            map.insert(shown(short_name), changeset_id(commit));
        }
    }
    let head = head(repository.path()).doing("read the refs")?;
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
