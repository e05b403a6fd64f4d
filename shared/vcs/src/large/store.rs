//! One repository's large files, where the stock tools would look for them. A file is never changed, so forks can share it.

use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, stream};
use repoyard_base::{IoContext, Result, Vcs, blocking, files};

use super::intake::Hasher;
use super::{Intake, LargeId, Pointer};
use crate::ByteStream;

const PIECE_BYTES: u64 = 512 << 10;
const READING: &str = "read a large file";
const STORING: &str = "store a large file";

#[derive(Clone)]
pub struct LargeStore {
    vcs: Vcs,
    /// Git's folder, or `.hg`. It is never created here, since the repository may have been moved.
    base: PathBuf,
    folder: PathBuf,
}

pub struct LargeFile {
    pub size: u64,
    pub(super) file: File,
}

impl LargeStore {
    pub(crate) fn new(vcs: Vcs, base: PathBuf) -> Self {
        let folder = base.join(if vcs == Vcs::Git { "lfs/objects" } else { "largefiles" });
        Self { vcs, base, folder }
    }

    /// The files that a Kallithea's Mercurial repositories share, unless it was set up otherwise.
    pub fn of_kallithea(root: &Path) -> Self {
        Self::new(Vcs::Hg, root.join(".cache"))
    }

    /// A cache of Mercurial's, to be read from.
    pub fn in_folder(folder: PathBuf) -> Self {
        Self { vcs: Vcs::Hg, base: folder.clone(), folder }
    }

    fn path(&self, id: &LargeId) -> PathBuf {
        let name = id.as_str();
        match name.get(..2).zip(name.get(2..4)).filter(|_| self.vcs == Vcs::Git) {
            Some((outer, inner)) => self.folder.join(outer).join(inner).join(name),
            None => self.folder.join(name),
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        doing: &'static str,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        blocking(move || work(&this).doing(doing)).await
    }

    /// False if it has never held a file. This is cheap.
    pub async fn is_used(&self) -> Result<bool> {
        self.on_disk(READING, |store| store.folder.try_exists()).await
    }

    pub async fn count(&self) -> Result<usize> {
        self.on_disk(READING, |store| Ok(store.list()?.len())).await
    }

    /// For each, the size of the file that is here.
    pub async fn sizes(&self, pointers: &[Pointer]) -> Result<Vec<Option<u64>>> {
        let paths: Vec<_> = pointers.iter().map(|pointer| self.path(&pointer.id)).collect();
        let size = |path: &PathBuf| Ok(files::absent_as_none(path.metadata())?.map(|found| found.len()));
        self.on_disk(READING, move |_| paths.iter().map(size).collect()).await
    }

    /// Splits them into those whose file is here and the others, each file once.
    pub async fn held_and_lacking(&self, mut pointers: Vec<Pointer>) -> Result<(Vec<Pointer>, Vec<Pointer>)> {
        pointers.sort();
        pointers.dedup_by(|one, other| one.id == other.id);
        let mut sizes = self.sizes(&pointers).await?.into_iter();
        Ok(pointers.into_iter().partition(|_| sizes.next().flatten().is_some()))
    }

    pub async fn open(&self, id: &LargeId) -> Result<Option<LargeFile>> {
        let id = id.clone();
        self.on_disk(READING, move |store| store.open_now(&id)).await
    }

    /// This blocks.
    pub(super) fn open_now(&self, id: &LargeId) -> io::Result<Option<LargeFile>> {
        let Some(file) = files::absent_as_none(File::open(self.path(id)))? else { return Ok(None) };
        Ok(Some(LargeFile { size: file.metadata()?.len(), file }))
    }

    /// Moves in all that has arrived whole, durably. Returns the sizes of the files that are new.
    pub async fn take(&self, intake: &Intake) -> Result<Vec<u64>> {
        let folder = intake.folder();
        let take = move |store: &Self| {
            let mut changed = BTreeSet::new();
            let mut sizes = Vec::new();
            for id in store.ids_in(&folder)? {
                let source = folder.join(id.as_str());
                let target = store.make_room(&id, &mut changed)?;
                if !target.try_exists()? {
                    sizes.push(source.metadata()?.len());
                }
                fs::rename(source, target)?;
            }
            flush(changed).map(|()| sizes)
        };
        self.on_disk(STORING, take).await
    }

    /// Links those of `wanted` that `other` has, durably, and returns the rest.
    pub async fn link_from(&self, other: &Self, wanted: Vec<Pointer>) -> Result<Vec<Pointer>> {
        let (held, lacking) = other.held_and_lacking(wanted).await?;
        let other = other.clone();
        let link = move |store: &Self| flush(store.link(&other, held.into_iter().map(|pointer| pointer.id))?);
        self.on_disk(STORING, link).await.map(|()| lacking)
    }

    /// Links those of `wanted` that are here into `intake`, and returns the rest.
    pub(crate) async fn lend(&self, wanted: &[Pointer], intake: &Intake) -> Result<Vec<Pointer>> {
        let (held, lacking) = self.held_and_lacking(wanted.to_vec()).await?;
        let folder = intake.folder();
        let link = move |store: &Self| {
            held.iter()
                .try_for_each(|Pointer { id, .. }| files::link_or_copy(&store.path(id), &folder.join(id.as_str())))
        };
        self.on_disk(STORING, link).await.map(|()| lacking)
    }

    /// The caller flushes. This blocks.
    pub(crate) fn link_all_from(&self, other: &Self) -> io::Result<()> {
        self.link(other, other.list()?.into_iter()).map(drop)
    }

    /// The files whose content does not have their hash.
    pub async fn damaged(&self) -> Result<Vec<LargeId>> {
        let mut damaged = Vec::new();
        for id in self.on_disk(READING, Self::list).await? {
            let path = self.path(&id);
            let digest = move |store: &Self| {
                let mut hasher = Hasher::new(store.vcs);
                io::copy(&mut File::open(path)?, &mut hasher).map(|_| hasher.finish())
            };
            if self.on_disk(READING, digest).await? != id.as_str() {
                damaged.push(id);
            }
        }
        Ok(damaged)
    }

    /// Returns the folders that have changed.
    fn link(&self, other: &Self, ids: impl Iterator<Item = LargeId>) -> io::Result<BTreeSet<PathBuf>> {
        let mut changed = BTreeSet::new();
        for id in ids {
            files::link_or_copy(&other.path(&id), &self.make_room(&id, &mut changed)?)?;
        }
        Ok(changed)
    }

    /// Makes the folders for a file, adds them to `changed`, and returns its path.
    fn make_room(&self, id: &LargeId, changed: &mut BTreeSet<PathBuf>) -> io::Result<PathBuf> {
        let path = self.path(id);
        let folders: Vec<_> = path.ancestors().skip(1).take_while(|folder| *folder != self.base).collect();
        for folder in folders.into_iter().rev() {
            match fs::create_dir(folder) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                // Even one that was there may be another upload's, and not flushed yet.
                _ => changed.insert(folder.to_owned()),
            };
        }
        changed.insert(self.base.clone());
        Ok(path)
    }

    fn list(&self) -> io::Result<Vec<LargeId>> {
        let mut folders = vec![self.folder.clone()];
        for _ in 0..if self.vcs == Vcs::Git { 2 } else { 0 } {
            let entries = folders.iter().map(|folder| files::entries(folder)).collect::<io::Result<Vec<_>>>()?;
            folders = entries.iter().flatten().map(fs::DirEntry::path).collect();
        }
        Ok(folders.iter().map(|folder| self.ids_in(folder)).collect::<io::Result<Vec<_>>>()?.concat())
    }

    fn ids_in(&self, folder: &Path) -> io::Result<Vec<LargeId>> {
        let id = |entry: &fs::DirEntry| LargeId::parse(self.vcs, entry.file_name().to_str()?);
        Ok(files::entries(folder)?.iter().filter_map(id).collect())
    }
}

fn flush(folders: BTreeSet<PathBuf>) -> io::Result<()> {
    files::in_parallel(&Vec::from_iter(folders), |folder| files::sync(folder))
}

impl LargeFile {
    pub fn stream(self) -> ByteStream {
        let size = self.size;
        self.part(0..size)
    }

    pub fn part(self, range: Range<u64>) -> ByteStream {
        let reader = Reader { file: self.file, range, sent: VecDeque::new() };
        let next =
            |mut reader: Reader| blocking(move || Ok(reader.next().doing(READING)?.map(|piece| (piece, reader))));
        stream::try_unfold(reader, next).boxed()
    }
}

struct Reader {
    file: File,
    range: Range<u64>,
    /// Their memory is used again once they have gone out, since the kernel would have to clear each page of new memory.
    sent: VecDeque<Bytes>,
}

impl Reader {
    fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let spare = self.sent.pop_front_if(|piece| piece.is_unique());
        let mut piece = spare.map(BytesMut::from).unwrap_or_default();
        piece.resize(PIECE_BYTES.min(self.range.end - self.range.start) as usize, 0);
        self.file.read_exact_at(&mut piece, self.range.start)?;
        self.range.start += piece.len() as u64;
        self.sent.push_back(piece.freeze());
        Ok(self.sent.back().cloned())
    }
}
