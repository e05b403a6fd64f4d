//! Finds the end of a Git pack. Nothing announces its length, and only Git itself closes its side after sending one.

use flate2::{Decompress, FlushDecompress, Status};
use repoyard_base::Result;

use super::peer::garbled;

const HEADER_BYTES: usize = 12;
const HASH_BYTES: usize = 20;
/// The kinds of object that name their base, by its distance or by its hash.
const DELTA_BY_DISTANCE: u8 = 6;
const DELTA_BY_HASH: u8 = 7;

#[derive(Clone, Copy)]
enum Place {
    Header { left: usize },
    Kind,
    Size { kind: u8 },
    Distance,
    BaseHash { left: usize },
    Content,
    Checksum { left: usize },
    End,
}

pub struct PackReader {
    place: Place,
    objects_left: u32,
    inflater: Decompress,
}

impl Default for PackReader {
    fn default() -> Self {
        Self { place: Place::Header { left: HEADER_BYTES }, objects_left: 0, inflater: Decompress::new(true) }
    }
}

impl PackReader {
    pub fn is_at_end(&self) -> bool {
        matches!(self.place, Place::End)
    }

    pub fn feed(&mut self, mut piece: &[u8]) -> Result<()> {
        let mut scratch = vec![0; 64 << 10];
        while let Some(&byte) = piece.first() {
            let used = match self.place {
                Place::Content => self.inflate(piece, &mut scratch)?,
                _ => {
                    self.place = self.after(byte);
                    1
                }
            };
            piece = &piece[used..];
        }
        Ok(())
    }

    /// Returns how many bytes it used.
    fn inflate(&mut self, piece: &[u8], scratch: &mut [u8]) -> Result<usize> {
        let before = self.inflater.total_in();
        let status = self.inflater.decompress(piece, scratch, FlushDecompress::None);
        let used = (self.inflater.total_in() - before) as usize;
        match status {
            Ok(Status::Ok) => {}
            Ok(Status::StreamEnd) => {
                self.inflater.reset(true);
                self.place = self.next_object();
            }
            _ => return Err(garbled("the pack is damaged")),
        }
        Ok(used)
    }

    fn next_object(&mut self) -> Place {
        let Some(left) = self.objects_left.checked_sub(1) else { return Place::Checksum { left: HASH_BYTES } };
        self.objects_left = left;
        Place::Kind
    }

    fn after(&mut self, byte: u8) -> Place {
        let goes_on = byte & 0x80 != 0;
        let after_size = |kind| match kind {
            _ if goes_on => Place::Size { kind },
            DELTA_BY_DISTANCE => Place::Distance,
            DELTA_BY_HASH => Place::BaseHash { left: HASH_BYTES },
            _ => Place::Content,
        };
        match self.place {
            Place::Header { left } => {
                // The count is the header's last four bytes, which push out all before them.
                self.objects_left = (self.objects_left << 8) | u32::from(byte);
                if left == 1 { self.next_object() } else { Place::Header { left: left - 1 } }
            }
            Place::Kind => after_size((byte >> 4) & 7),
            Place::Size { kind } => after_size(kind),
            Place::Distance if goes_on => Place::Distance,
            Place::Distance | Place::BaseHash { left: 1 } | Place::Content => Place::Content,
            Place::BaseHash { left } => Place::BaseHash { left: left - 1 },
            Place::Checksum { left: 1 } | Place::End => Place::End,
            Place::Checksum { left } => Place::Checksum { left: left - 1 },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use flate2::read::ZlibEncoder;

    use super::*;

    #[test]
    fn the_end_is_found_however_the_pack_is_cut() {
        let mut pack = b"PACK\0\0\0\x02\0\0\0\x03".to_vec();
        let heads = [vec![0xb0, 0x80, 0x01], vec![0x61, 0x81, 0x05], [&[0x71][..], &[0xff; 20]].concat()];
        for (head, length) in heads.into_iter().zip([1 << 20, 0, 1]) {
            pack.extend(head);
            ZlibEncoder::new(&vec![7; length][..], Default::default()).read_to_end(&mut pack).unwrap();
        }
        pack.extend([0xff; 20]);
        for size in [1, 2, 7, 100, pack.len()] {
            let mut reader = PackReader::default();
            for piece in pack.chunks(size) {
                assert!(!reader.is_at_end());
                reader.feed(piece).unwrap();
            }
            assert!(reader.is_at_end());
        }
    }
}
