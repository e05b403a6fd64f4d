//! Turns the tar that `git` or `hg` makes into an archive with the large files' content. Either tool would hold each in memory.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use bzip2::write::BzEncoder;
use chrono::{Datelike, Timelike};
use flate2::write::GzEncoder;
use futures::{StreamExt, TryStreamExt, stream};
use repoyard_base::clock::Time;
use repoyard_base::text::decode_path;
use repoyard_base::{IoContext, Vcs};
use tar::{EntryType, Header};
use tokio::sync::mpsc;
use tokio_util::io::{StreamReader, SyncIoBridge};
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, ZipWriter};

use super::{LargeStore, POINTER_BYTES, Pointer, STANDINS};
use crate::{ArchiveFormat, ByteStream};

const PIECE_BYTES: usize = 128 << 10;
/// From here on a zip entry gets 64-bit lengths, which leaves room for content that grows when it is compressed.
const LONG_ENTRY_BYTES: u64 = 1 << 31;

/// A file whose content the store lacks stays a pointer.
pub(crate) fn fill_archive(tar: ByteStream, vcs: Vcs, store: LargeStore, format: ArchiveFormat) -> ByteStream {
    let source = SyncIoBridge::new(StreamReader::new(tar.map_err(io::Error::other)));
    let (sender, mut receiver) = mpsc::channel(2);
    let worker = tokio::task::spawn_blocking(move || {
        let output = BufWriter::with_capacity(PIECE_BYTES, Pipe(sender));
        write(Filling { source, vcs, store }, output, format)?.flush()
    });
    // Without this, an archive that broke off would look whole.
    let outcome = async move {
        let written = worker.await.unwrap_or_else(|panic| Err(io::Error::other(panic)));
        written.doing("write the archive").map(|()| Bytes::new())
    };
    stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(stream::once(outcome)).boxed()
}

struct Pipe(mpsc::Sender<Bytes>);

impl Write for Pipe {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Bytes::copy_from_slice(piece)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write<W: Write>(filling: Filling<impl Read>, output: W, format: ArchiveFormat) -> io::Result<W> {
    match format {
        ArchiveFormat::TarGz => filling.into_tar(GzEncoder::new(output, flate2::Compression::fast()))?.finish(),
        ArchiveFormat::TarBz2 => filling.into_tar(BzEncoder::new(output, bzip2::Compression::default()))?.finish(),
        ArchiveFormat::Zip => {
            let mut zip = ZipWriter::new_stream(output);
            filling.each(|entry| entry.add_to_zip(&mut zip))?;
            Ok(zip.finish()?.into_inner())
        }
    }
}

struct Filling<R> {
    source: R,
    vcs: Vcs,
    store: LargeStore,
}

struct Entry<'a> {
    header: Header,
    path: PathBuf,
    link: Option<PathBuf>,
    content: Box<dyn Read + 'a>,
}

impl<R: Read> Filling<R> {
    fn into_tar<W: Write>(self, output: W) -> io::Result<W> {
        let mut tar = tar::Builder::new(output);
        self.each(|entry| entry.add_to_tar(&mut tar))?;
        tar.into_inner()
    }

    fn each(self, mut add: impl FnMut(Entry) -> io::Result<()>) -> io::Result<()> {
        let mut archive = tar::Archive::new(self.source);
        for original in archive.entries()? {
            let mut entry = Entry::of(original?)?;
            entry.fill(self.vcs, &self.store)?;
            add(entry)?;
        }
        // Only the end of the output tells whether the program succeeded.
        io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
    }
}

/// Where the file belongs that may have a pointer at `path`, which starts with the archive's top folder.
fn real_path(vcs: Vcs, path: &Path) -> Option<PathBuf> {
    if vcs == Vcs::Git {
        return Some(path.to_owned());
    }
    let top = Path::new(path.iter().next()?);
    Some(top.join(path.strip_prefix(top.join(STANDINS)).ok()?))
}

impl<'a> Entry<'a> {
    fn of<R: Read + 'a>(original: tar::Entry<'a, R>) -> io::Result<Self> {
        let mut header = Header::new_gnu();
        header.set_entry_type(original.header().entry_type());
        header.set_mode(original.header().mode()?);
        header.set_mtime(original.header().mtime()?);
        header.set_uid(0);
        header.set_gid(0);
        header.set_size(original.size());
        let path = OsStr::from_bytes(&original.path_bytes()).into();
        let link = original.link_name_bytes().map(|link| OsStr::from_bytes(&link).into());
        Ok(Self { header, path, link, content: Box::new(original) })
    }

    fn fill(&mut self, vcs: Vcs, store: &LargeStore) -> io::Result<()> {
        let is_small_file = self.header.entry_type().is_file() && self.header.size()? < POINTER_BYTES.end as u64;
        let Some(path) = real_path(vcs, &self.path).filter(|_| is_small_file) else { return Ok(()) };
        let mut text = Vec::new();
        self.content.read_to_end(&mut text)?;
        match Pointer::parse(vcs, &text).map(|pointer| store.open_now(&pointer.id)).transpose()?.flatten() {
            Some(large) => {
                self.path = path;
                self.header.set_size(large.size);
                self.content = Box::new(large.file);
            }
            None => self.content = Box::new(io::Cursor::new(text)),
        }
        Ok(())
    }

    fn add_to_tar(mut self, tar: &mut tar::Builder<impl Write>) -> io::Result<()> {
        match self.link {
            Some(target) => tar.append_link(&mut self.header, self.path, target),
            None => tar.append_data(&mut self.header, self.path, self.content),
        }
    }

    fn add_to_zip(mut self, zip: &mut ZipWriter<StreamWriter<impl Write>>) -> io::Result<()> {
        let text = |path: &Path| decode_path(path.as_os_str().as_bytes());
        let options = SimpleFileOptions::default()
            .unix_permissions(self.header.mode()?)
            .last_modified_time(zip_time(self.header.mtime()?).unwrap_or_default());
        match (self.header.entry_type(), self.link) {
            (_, Some(target)) => Ok(zip.add_symlink(text(&self.path), text(&target), options)?),
            (EntryType::Directory, _) => Ok(zip.add_directory(text(&self.path), options)?),
            (EntryType::Regular, _) => {
                let options = options.compression_method(CompressionMethod::Deflated).compression_level(Some(1));
                zip.start_file(text(&self.path), options.large_file(self.header.size()? >= LONG_ENTRY_BYTES))?;
                io::copy(&mut self.content, zip).map(drop)
            }
            // Git's note of the commit.
            _ => Ok(()),
        }
    }
}

/// `None` outside the years that the format covers.
fn zip_time(seconds: u64) -> Option<zip::DateTime> {
    let time = Time::from_seconds(seconds.try_into().ok()?).datetime();
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(|part| part as u8);
    zip::DateTime::from_date_and_time(time.year().try_into().ok()?, month, day, hour, minute, second).ok()
}
