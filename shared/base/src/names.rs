//! What things may be called, and how callers refer to them.

use std::fmt;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::text::shorten;
use crate::{Error, Result};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_DEPTH: usize = 20;
const MAX_TEXT_CHARS: usize = 10_000;
/// First path parts that belong to the server's own routes.
const ROUTES: [&str; 4] = ["_admin", "healthz", "readyz", "v4"];

/// A caller's way of naming an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ref {
    /// A number: an id, else a name made of those digits.
    Id(i64),
    /// Text: a name, else an id spelled in digits.
    Name(String),
}

impl Ref {
    pub fn id(&self) -> Option<i64> {
        match self {
            Self::Id(id) => Some(*id),
            Self::Name(name) => digits(name.trim()).or_else(|| id_in_path(name.trim())),
        }
    }

    pub fn key(&self) -> String {
        fold(self.to_string().trim().trim_matches('/'))
    }

    /// Chooses among the (at most two) objects that matched [`Self::id`] or [`Self::key`].
    pub fn choose<T>(&self, matches: Vec<T>, id_of: impl Fn(&T) -> i64) -> Option<T> {
        let wants_id = matches!(self, Self::Id(_));
        matches.into_iter().max_by_key(|object| (Some(id_of(object)) == self.id()) == wants_id)
    }
}

impl fmt::Display for Ref {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(out),
            Self::Name(name) => shorten(name, 2 * MAX_NAME_BYTES).fmt(out),
        }
    }
}

impl From<&str> for Ref {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

fn digits(text: &str) -> Option<i64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

/// The id in a path part of the form `_12`.
pub fn id_in_path(part: &str) -> Option<i64> {
    digits(part.strip_prefix('_')?)
}

/// The form under which names are compared.
pub fn fold(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    // Through upper case, so that both Greek sigmas fold alike; by character, so that `/` stays a boundary.
    let single_upper = |c: char| if c.to_uppercase().len() == 1 { c.to_uppercase().next().unwrap_or(c) } else { c };
    name.nfc().map(single_upper).flat_map(char::to_lowercase).collect()
}

/// The last part of a path.
pub fn leaf(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, leaf)| leaf)
}

/// All but the last part of a path.
pub fn parent(path: &str) -> Option<&str> {
    path.rsplit_once('/').map(|(parent, _)| parent)
}

/// The paths above `path`, outermost first.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

pub fn join(parent: Option<&str>, leaf: &str) -> String {
    parent.map_or_else(|| leaf.to_owned(), |parent| format!("{parent}/{leaf}"))
}

/// Removes what typing adds to a path: outer spaces and a trailing slash.
pub fn tidy_path(typed: &str) -> String {
    typed.trim().trim_end_matches('/').nfc().collect()
}

/// The one rule for the names of repositories and repository groups.
///
/// It takes as it is each part that an import brought. `is_old` gets the path up to that part.
pub fn check_new_parts(path: &str, is_old: impl Fn(&str) -> bool) -> Result<(), String> {
    if !is_old(path) {
        check_extent(path)?;
    }
    for new in ancestors(path).chain([path]).filter(|path| !is_old(path)) {
        if leaf(new).is_empty() {
            return Err("it starts with a slash or has two in a row".to_owned());
        }
        check_characters(leaf(new), "-_.+")?;
        check_place(new)?;
    }
    Ok(())
}

/// Whether a path's last part may stand where it does, whatever its characters.
pub fn check_place(path: &str) -> Result<(), String> {
    let name = fold(leaf(path));
    if name.starts_with('.') {
        return Err(format!("`{}` starts with a dot", leaf(path)));
    }
    if name.starts_with("rm__") {
        return Err("names that start with `rm__` mark Kallithea's deleted repositories".to_owned());
    }
    let is_route = ROUTES.contains(&name.as_str()) || id_in_path(name.trim_end_matches(".git")).is_some();
    if is_route && parent(path).is_none() {
        return Err(format!("`{name}` is one of the server's own addresses"));
    }
    Ok(())
}

pub fn check_extent(path: &str) -> Result<(), String> {
    if path.split('/').count() > MAX_DEPTH {
        return Err(format!("it is nested deeper than {MAX_DEPTH} levels"));
    }
    check_length(path)
}

pub fn user_name(argument: &str, typed: &str) -> Result<String> {
    plain_name(argument, typed, "-_.@+")
}

pub fn user_group_name(argument: &str, typed: &str) -> Result<String> {
    plain_name(argument, typed, "-_.@+ ")
}

fn plain_name(argument: &str, typed: &str, punctuation: &str) -> Result<String> {
    let name: String = typed.trim().nfc().collect();
    check_length(&name)
        .and_then(|()| check_characters(&name, punctuation))
        .map_err(|cause| Error::invalid(argument, cause))?;
    Ok(name)
}

fn check_length(name: &str) -> Result<(), String> {
    match name.len() {
        0 => Err("it is empty".to_owned()),
        1..=MAX_NAME_BYTES => Ok(()),
        _ => Err(format!("it is longer than {MAX_NAME_BYTES} bytes")),
    }
}

fn check_characters(name: &str, punctuation: &str) -> Result<(), String> {
    if let Some(bad) = name.chars().find(|&c| !(c.is_alphanumeric() || is_combining_mark(c) || punctuation.contains(c)))
    {
        return Err(format!("{bad:?} is not allowed; use letters, digits and any of `{punctuation}`"));
    }
    if name.starts_with(['.', '-']) {
        return Err(format!("`{name}` starts with a dot or a dash"));
    }
    Ok(())
}

pub fn email(argument: &str, typed: &str) -> Result<String> {
    let address = typed.trim();
    let is_plain = |part: &str| {
        !part.is_empty() && !part.chars().any(|c| c.is_whitespace() || c.is_control() || "@<>(),;:\\\"".contains(c))
    };
    match address.split_once('@') {
        Some((local, domain)) if address.len() <= 254 && is_plain(local) && domain.split('.').all(is_plain) => {
            Ok(address.to_owned())
        }
        _ => Err(Error::invalid(argument, format!("`{}` is not an e-mail address", shorten(address, 80)))),
    }
}

/// Checks free text, such as a description.
pub fn free_text(argument: &str, text: Option<String>) -> Result<Option<String>> {
    match text {
        Some(text) if text.chars().count() > MAX_TEXT_CHARS => {
            Err(Error::invalid(argument, format!("it is longer than {MAX_TEXT_CHARS} characters")))
        }
        text => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use std::path::{Component, Path};

    use rand::prelude::*;

    use super::*;

    fn check_path(path: &str) -> Result<(), String> {
        check_new_parts(path, |_| false)
    }

    #[test]
    fn paths_take_any_script_but_no_route() {
        for good in ["a", "a/b.c/d-e", "проект/код", "日本語", "हिन्दी", "123", "c++", "_x", "a/_admin"]
        {
            assert_eq!(check_path(good), Ok(()), "{good}");
        }
        for bad in ["", "/a", "a//b", "../a", "a/.hg", "-x", "a b", "_ADMIN/x", "healthz", "_12", "_1.git", "a/rm__x"] {
            assert!(check_path(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_accepted_path_stays_under_the_root() {
        let mut random = StdRng::seed_from_u64(1);
        let pieces = ["a", "é", ".", "..", "/", "\\", "\0", " ", "-", "_", "%2e", "\u{202e}", "\n"];
        let mut accepted = 0;
        for _ in 0..20_000 {
            let path: String = (0..random.random_range(1..6)).map(|_| *pieces.choose(&mut random).unwrap()).collect();
            if check_path(&path).is_ok() {
                accepted += 1;
                assert!(Path::new(&path).components().all(|part| matches!(part, Component::Normal(_))), "{path:?}");
                assert!(!path.starts_with('.') && !path.contains(['\0', '\\', '\n', '%']), "{path:?}");
            }
        }
        assert!(accepted > 100);
    }

    #[test]
    fn folding_ignores_case_and_composition() {
        assert_eq!(fold("Cafe\u{301}"), fold("CAFÉ"));
        assert_eq!(fold("ΟΔΟΣ"), fold("οδος"));
        assert_ne!(fold("maße"), fold("masse"));
    }

    #[test]
    fn text_prefers_the_name_and_a_number_the_id() {
        assert_eq!(Ref::from("7").choose(vec![7, 12], |id| *id), Some(12));
        assert_eq!(Ref::Id(7).choose(vec![7, 12], |id| *id), Some(7));
        assert_eq!(Ref::from("7").choose(vec![7], |id| *id), Some(7));
    }
}
