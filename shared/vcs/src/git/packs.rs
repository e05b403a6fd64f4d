//! What a repository's packs are to upkeep. All of this blocks.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use repoyard_base::clock::Time;
use repoyard_base::files;
use serde::{Deserialize, Serialize};

use super::layout::{self, UPKEEP_RECORD};

const MOST_PACKS: usize = 30;
const MOST_LOOSE_REFS: usize = 300;
/// In one of the 256 folders, so about 2,000 in all.
const MOST_LOOSE_OBJECTS: usize = 8;
/// With fewer objects, a clone is quick without a bitmap and a repack costs next to nothing.
const SMALL: u64 = 5000;
/// What a pack's index has for each object: its hash, checksum and offset.
const INDEX_ENTRY_BYTES: u64 = 28;

/// What upkeep remembers. Packs are named without their ending.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// The pack of all that was reachable at the last full repack.
    pub main: Option<String>,
    /// The packs of objects that nothing led to, with the time when that was found.
    pub unreachable: BTreeMap<String, Time>,
}

impl Record {
    /// Without one, objects are only kept for longer.
    pub fn load(path: &Path) -> Self {
        serde_json::from_slice(&fs::read(path.join(UPKEEP_RECORD)).unwrap_or_default()).unwrap_or_default()
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        files::replace(&path.join(UPKEEP_RECORD), &serde_json::to_vec(self)?)
    }
}

pub(super) struct Packs {
    pub record: Record,
    /// About how many objects the main pack has. A fork knows that pack by its bitmap.
    in_main: u64,
    /// Those that pushes and pulls have added, with about how many objects each has.
    pub added: BTreeMap<String, u64>,
}

impl Packs {
    pub fn read(path: &Path) -> io::Result<Self> {
        let mut record = Record::load(path);
        let folder = path.join("objects/pack");
        let mut added = BTreeMap::new();
        for entry in files::entries(&folder)? {
            let name = entry.file_name();
            let Some(name) = name.to_str().and_then(|name| name.strip_suffix(".idx")) else { continue };
            let index = files::absent_as_none(entry.metadata())?;
            added.extend(index.map(|index| (name.to_owned(), index.len().saturating_sub(1072) / INDEX_ENTRY_BYTES)));
        }
        record.unreachable.retain(|name, _| added.remove(name).is_some());
        let has_bitmap = |name: &&String| folder.join(format!("{name}.bitmap")).exists();
        record.main =
            record.main.filter(|name| added.contains_key(name)).or_else(|| added.keys().find(has_bitmap).cloned());
        let in_main = record.main.as_ref().and_then(|name| added.remove(name)).unwrap_or(0);
        Ok(Self { record, in_main, added })
    }

    /// Whether so much lies outside the bitmap that clones get slow. As a share, so that repacks get rarer with size.
    fn has_outgrown_main(&self) -> bool {
        self.added.values().sum::<u64>() > SMALL.max(self.in_main / 10)
    }

    /// Whether merging the added packs will do, which costs no more than they have.
    pub fn needs_only_merging(&self) -> bool {
        self.in_main > SMALL && !self.has_outgrown_main()
    }
}

pub(super) fn needs_repack(path: &Path) -> io::Result<bool> {
    let packs = Packs::read(path)?;
    Ok(packs.added.len() + usize::from(packs.record.main.is_some()) > MOST_PACKS
        || packs.has_outgrown_main()
        || files::entries(&path.join("objects/17"))?.len() > MOST_LOOSE_OBJECTS
        || layout::loose_refs(path)?.len() > MOST_LOOSE_REFS)
}
