//! Reading refs, and their names, which need not be UTF-8.

use git2::Repository;
use repoyard_base::text::decode_path;

use super::{ReadResult, changeset_id, commit};
use crate::{RefMap, Refs};

pub(super) const HEADS: &str = "refs/heads/";
pub(super) const TAGS: &str = "refs/tags/";
pub(super) const KEPT: &str = "refs/repoyard/kept/";

/// Spells stray bytes as `\xNN`, which loses nothing, since no ref name has a backslash.
pub(super) fn escape(name: &[u8]) -> String {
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
    name.starts_with(HEADS.as_bytes()) || name.starts_with(TAGS.as_bytes())
}

/// Whether Git would take this as the name of a branch.
pub fn is_valid_ref_name(short_name: &str) -> bool {
    !short_name.contains('\0') && git2::Reference::is_valid_name(&format!("{HEADS}{short_name}"))
}

/// Branches and tags by their whole name, with tags not peeled.
pub(super) fn movable(repository: &Repository) -> ReadResult<RefMap> {
    let mut refs = RefMap::new();
    for reference in repository.references()? {
        let reference = reference?;
        if let Some(target) = reference.target().filter(|_| is_movable(reference.name_bytes())) {
            refs.insert(escape(reference.name_bytes()), target.to_string());
        }
    }
    Ok(refs)
}

/// The whole name of the branch that HEAD points at, whether or not it exists.
pub(super) fn head(repository: &Repository) -> ReadResult<Option<String>> {
    Ok(repository.find_reference("HEAD")?.symbolic_target_bytes().map(escape))
}

/// Branches and tags as callers see them: short names, each with its commit.
pub(super) fn named(repository: &Repository) -> ReadResult<Refs> {
    let shown = |short: &str| decode_path(&unescape(short));
    let mut refs = Refs::default();
    for (name, target) in movable(repository)? {
        let target = git2::Oid::from_str(&target)?;
        if let Some(branch) = name.strip_prefix(HEADS) {
            refs.branches.insert(shown(branch), changeset_id(target));
        } else if let Some(commit) = commit::peel(&repository.odb()?, target)? {
            refs.tags.insert(shown(&name[TAGS.len()..]), changeset_id(commit));
        }
    }
    refs.default_branch = head(repository)?
        .and_then(|name| name.strip_prefix(HEADS).map(shown))
        .filter(|name| refs.branches.contains_key(name));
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
