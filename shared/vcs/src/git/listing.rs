//! The refs that a source advertises.

use super::refs;
use crate::RefMap;

#[derive(Default, PartialEq, Eq)]
pub(super) struct Listing {
    /// Its branches, tags and notes.
    pub refs: RefMap,
    pub default_branch: Option<String>,
}

impl Listing {
    /// Reads what `ls-remote --symref` prints.
    pub fn parse(printed: &[u8]) -> Self {
        let mut refs = Vec::new();
        let mut default_branch = None;
        let mut head = None;
        for line in printed.split(|&byte| byte == b'\n').map(refs::escape) {
            match line.split_once('\t') {
                Some((target, "HEAD")) => match target.strip_prefix("ref: ") {
                    Some(branch) => default_branch = Some(branch.to_owned()),
                    None => head = Some(target.to_owned()),
                },
                Some((id, name)) if is_wanted(name) && id.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                    refs.push((name.to_owned(), id.to_owned()));
                }
                _ => {}
            }
        }
        // An old or dumb server does not say, and then a clone guesses as this does.
        let at_head = refs.iter().filter(|(name, id)| name.starts_with(refs::HEADS) && Some(id) == head.as_ref());
        let guess = at_head.map(|(name, _)| name).min_by_key(|name| *name != "refs/heads/master").cloned();
        Self { refs: refs.into_iter().collect(), default_branch: default_branch.or(guess) }
    }

    /// Reads smart HTTP's advertisement. `None` unless it is whole and plain.
    pub fn advertised(reply: &[u8]) -> Option<Self> {
        smart_reply_as_listing(reply).map(|printed| Self::parse(&printed))
    }
}

fn is_wanted(escaped_name: &str) -> bool {
    let is_valid =
        || git2::Reference::is_valid_name(&String::from_utf8_lossy(&refs::unescape(escaped_name)).replace('\0', "~"));
    refs::is_movable(escaped_name.as_bytes()) && !escaped_name.ends_with("^{}") && is_valid()
}

fn smart_reply_as_listing(mut reply: &[u8]) -> Option<Vec<u8>> {
    let mut listing = Vec::new();
    let mut flushes = 0;
    while let Some((length, rest)) = reply.split_at_checked(4) {
        let length = usize::from_str_radix(std::str::from_utf8(length).ok()?, 16).ok()?;
        let packet;
        (packet, reply) = rest.split_at_checked(if length == 0 { 0 } else { length.checked_sub(4)? })?;
        flushes += usize::from(length == 0);
        if flushes == 1 && length > 0 {
            let mut halves = packet.trim_ascii_end().split(|&byte| byte == 0);
            let (id, name) = halves.next()?.split_at_checked(40).filter(|(_, name)| name.starts_with(b" "))?;
            listing.extend([id, b"\t", &name[1..], b"\n"].concat());
            let head = halves
                .flat_map(|abilities| abilities.split(|&byte| byte == b' '))
                .find_map(|one| one.strip_prefix(b"symref=HEAD:"));
            listing.extend(head.map(|head| [b"ref: ", head, b"\tHEAD\n"].concat()).unwrap_or_default());
        }
    }
    // A list that was cut short would read as deleted branches.
    (flushes == 2 && reply.is_empty()).then_some(listing)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertisement_counts_only_if_it_is_whole() {
        let packet = |text: String| format!("{:04x}{text}", text.len() + 4);
        let id = "a".repeat(40);
        let refs = [format!("{id} HEAD\0ofs-delta symref=HEAD:refs/heads/b\n"), format!("{id} refs/heads/b\n")]
            .map(packet)
            .concat();
        let reply = format!("001e# service=git-upload-pack\n0000{refs}0000").into_bytes();
        let incoming = Listing::advertised(&reply).unwrap();
        assert_eq!((incoming.refs.len(), incoming.default_branch.as_deref()), (1, Some("refs/heads/b")));
        assert!((0..reply.len()).all(|end| smart_reply_as_listing(&reply[..end]).is_none()));
    }

    #[test]
    fn only_branches_tags_and_notes_are_taken() {
        let id = "a".repeat(40);
        let names = [
            "HEAD",
            "refs/heads/main",
            "refs/tags/v1",
            "refs/tags/v1^{}",
            "refs/pull/1/head",
            "refs/heads/../x",
            "refs/notes/commits",
        ];
        let listing =
            names.iter().fold("ref: refs/heads/main\tHEAD\n".to_owned(), |text, name| format!("{text}{id}\t{name}\n"));
        let incoming = Listing::parse(listing.as_bytes());
        assert_eq!(incoming.refs.keys().collect::<Vec<_>>(), ["refs/heads/main", "refs/notes/commits", "refs/tags/v1"]);
        assert_eq!(incoming.default_branch.as_deref(), Some("refs/heads/main"));
    }
}
