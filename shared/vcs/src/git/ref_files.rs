//! Handles the files that hold refs, which is several times quicker than libgit2 and tells which refs are broken. This blocks.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use git2::{Odb, Oid};
use repoyard_base::files;

use super::commit::{Peeled, parse_oid, peel};
use super::refs::{escape, unescape};
use super::{Git, layout};
use crate::Stamp;

/// As in Git.
const MOST_HOPS: usize = 5;
/// With fewer packed refs, reading them again is no dearer than remembering them.
const WORTH_KEEPING: usize = 100;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Target {
    Object(Oid, Peeled),
    Symbolic(String),
    /// It cannot be read, or its object is missing.
    Broken,
}

pub(crate) struct Packed {
    /// Of the file that this was read from.
    stamp: String,
    refs: BTreeMap<String, Target>,
}

/// Every ref by its whole, escaped name.
pub(super) struct RefFiles {
    loose: BTreeMap<String, Target>,
    packed: Arc<Packed>,
}

/// The ref that the content of a symbolic one names.
pub(super) fn symbolic_target(content: &[u8]) -> Option<String> {
    content.strip_prefix(b"ref:").map(|name| escape(name.trim_ascii()))
}

pub(super) fn direct_target(objects: &Odb, content: &[u8]) -> Target {
    let id = content.get(..40).and_then(parse_oid);
    id.and_then(|id| Some(Target::Object(id, peel(objects, id).ok()?))).unwrap_or(Target::Broken)
}

impl RefFiles {
    pub fn read(git: &Git, objects: &Odb) -> io::Result<Self> {
        // Loose ones first: one that is packed meanwhile is in the new file before it goes.
        let mut loose = BTreeMap::new();
        for name in
            layout::loose_refs(&git.path)?.iter().filter(|name| !name.as_os_str().as_bytes().ends_with(b".lock"))
        {
            if let Some(content) = files::absent_as_none(fs::read(git.path.join(name)))? {
                let target =
                    symbolic_target(&content).map_or_else(|| direct_target(objects, &content), Target::Symbolic);
                loose.insert(escape(name.as_os_str().as_bytes()), target);
            }
        }
        Ok(Self { loose, packed: Packed::read(git, objects)? })
    }

    pub fn get(&self, name: &str) -> Option<&Target> {
        self.loose.get(name).or_else(|| self.packed.refs.get(name))
    }

    /// In the order of their names.
    pub fn all(&self) -> impl Iterator<Item = (&String, &Target)> {
        let mut loose = self.loose.iter().peekable();
        let mut packed = self.packed.refs.iter().filter(|(name, _)| !self.loose.contains_key(*name)).peekable();
        std::iter::from_fn(move || match (loose.peek(), packed.peek()) {
            (Some((first, _)), Some((second, _))) if first > second => packed.next(),
            (Some(_), _) => loose.next(),
            (None, _) => packed.next(),
        })
    }

    /// The object that a ref leads to, through any symbolic ones.
    pub fn resolve<'a>(&'a self, mut target: &'a Target) -> Option<(Oid, Peeled)> {
        for _ in 0..MOST_HOPS {
            match target {
                Target::Object(id, peeled) => return Some((*id, *peeled)),
                Target::Symbolic(name) => target = self.get(name)?,
                Target::Broken => break,
            }
        }
        None
    }

    /// Changes many refs with one file, where Git would write and flush one for each. The caller is the only writer.
    pub fn rewrite(&self, git: &Git, changes: &BTreeMap<String, Option<Target>>) -> io::Result<()> {
        let file = git.path.join("packed-refs");
        let old = files::absent_as_none(fs::read(&file))?.unwrap_or_default();
        // A broken one stays as it is written, since its object may yet be found.
        let mut lines: BTreeMap<_, _> =
            packed_entries(&old).map(|(name, id)| (name.to_vec(), (id.to_vec(), None))).collect();
        let known = self.packed.refs.iter().map(|(name, target)| (name, Some(target)));
        for (name, target) in known.chain(changes.iter().map(|(name, target)| (name, target.as_ref()))) {
            match target {
                Some(Target::Object(id, peeled)) => drop(lines.insert(unescape(name), entry(*id, *peeled))),
                Some(_) => {}
                None => drop(lines.remove(&unescape(name))),
            }
        }
        files::replace(&file, &packed_text(lines))?;
        for name in changes.keys().filter(|name| self.loose.contains_key(*name)) {
            files::remove(&git.path.join(OsStr::from_bytes(&unescape(name))))?;
        }
        Ok(())
    }

    /// Gives a new repository the refs that `is_wanted` picks, without the broken ones.
    pub fn copy_to(&self, path: &Path, is_wanted: impl Fn(&str) -> bool) -> io::Result<()> {
        let mut lines = BTreeMap::new();
        for (name, target) in self.all().filter(|(name, _)| is_wanted(name)) {
            match (target, self.resolve(target)) {
                (Target::Symbolic(other), Some(_)) if is_wanted(other) => {
                    let file = path.join(OsStr::from_bytes(&unescape(name)));
                    file.parent().map_or(Ok(()), fs::create_dir_all)?;
                    fs::write(file, unescape(&format!("ref: {other}\n")))?;
                }
                (_, Some((id, peeled))) => drop(lines.insert(unescape(name), entry(id, peeled))),
                (_, None) => {}
            }
        }
        fs::write(path.join("packed-refs"), packed_text(lines))
    }
}

/// A ref's hash, and for a tag object what that leads to.
type Entry = (Vec<u8>, Option<Oid>);

fn entry(id: Oid, peeled: Peeled) -> Entry {
    (hex::encode(id.as_bytes()).into_bytes(), Some(peeled.id).filter(|inner| *inner != id))
}

fn packed_text(lines: BTreeMap<Vec<u8>, Entry>) -> Vec<u8> {
    let mut text = b"# pack-refs with: peeled fully-peeled sorted \n".to_vec();
    for (name, (id, inner)) in lines {
        text.extend([&id[..], b" ", &name, b"\n"].concat());
        text.extend(inner.map(|inner| format!("^{inner}\n")).unwrap_or_default().bytes());
    }
    text
}

/// Each name with its hash.
fn packed_entries(text: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    lines.filter_map(|line| Some((line.get(40..)?.strip_prefix(b" ")?, &line[..40])))
}

impl Packed {
    fn read(git: &Git, objects: &Odb) -> io::Result<Arc<Self>> {
        let file = git.path.join("packed-refs");
        let mut stamp = Stamp::default();
        stamp.add_metadata(&file)?;
        let stamp = stamp.finish();
        if let Some(current) = git.tools.0.packed_refs.get(&git.path).filter(|earlier| earlier.stamp == stamp) {
            return Ok(current);
        }
        let text = files::absent_as_none(fs::read(file))?.unwrap_or_default();
        let refs = packed_entries(&text).map(|(name, id)| (escape(name), direct_target(objects, id))).collect();
        let packed = Arc::new(Self { stamp, refs });
        if packed.refs.len() >= WORTH_KEEPING {
            git.tools.0.packed_refs.insert(git.path.clone(), packed.clone(), 2 * text.len());
        }
        Ok(packed)
    }
}
