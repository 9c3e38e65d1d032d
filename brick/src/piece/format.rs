//! The bytes of a piece: a preamble, then records. Numbers are little-endian.
//!
//! | | |
//! |---|---|
//! | preamble | `SVPIECE\0`, format u32, GFID, shard index u64, layout u64, sealed length u64, CRC32C |
//! | record | header length u8, header (postcard), CRC32C of the layout and both, then its blocks |
//!
//! A header's checksum covers the layout number, so a record of another file is never taken for
//! one of this file.

use std::io;

use bytes::{Buf, BufMut};
use shardvol_changelog::{Entry, Header};
use shardvol_format::brick::{BrickError, MAX_CALL_BLOCKS, MAX_SHARD_BLOCKS};
use shardvol_format::{Gfid, ShardId, ShardIndex, decode, encode};

use crate::medium::File;

const MAGIC: &[u8; 8] = b"SVPIECE\0";
pub(crate) const FORMAT: u32 = 1;
pub const PREAMBLE: usize = 56;
/// More than the longest header with its length and checksum.
pub const MAX_HEADER: usize = 128;
/// The most that a header of any release can take with its length and checksum.
const MAX_FRAME: usize = 1 + u8::MAX as usize + 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preamble {
    pub shard: ShardId,
    /// Random for a new piece and raised by each compaction, so that no other file's index matches.
    pub layout: u64,
    /// Bytes that are known to have been durable. A crash cannot have torn them.
    pub sealed: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum BadPreamble {
    Damaged,
    Format(u32),
}

impl Preamble {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(FORMAT);
        bytes.put_slice(self.shard.gfid.as_bytes());
        for number in [self.shard.index.0, self.layout, self.sealed] {
            bytes.put_u64_le(number);
        }
        bytes.put_u32_le(crc32c::crc32c(&bytes));
        bytes
    }

    pub fn decode(bytes: &[u8; PREAMBLE]) -> Result<Self, BadPreamble> {
        let mut rest = bytes.strip_prefix(MAGIC).ok_or(BadPreamble::Damaged)?;
        // Every format keeps this checksum where it is, so that rot is not taken for a newer one.
        if bytes.last_chunk() != Some(&crc32c::crc32c(&bytes[..PREAMBLE - 4]).to_le_bytes()) {
            return Err(BadPreamble::Damaged);
        }
        let format = rest.get_u32_le();
        if format != FORMAT {
            return Err(BadPreamble::Format(format));
        }
        let gfid = Gfid::from_slice(&rest.copy_to_bytes(16)).ok_or(BadPreamble::Damaged)?;
        let shard = ShardId { gfid, index: ShardIndex(rest.get_u64_le()) };
        Ok(Self { shard, layout: rest.get_u64_le(), sealed: rest.get_u64_le() })
    }
}

fn checksum(layout: u64, framed: &[u8]) -> u32 {
    crc32c::crc32c_append(crc32c::crc32c(&layout.to_le_bytes()), framed)
}

pub fn put_header(out: &mut Vec<u8>, header: &Header, layout: u64) {
    let (start, body) = (out.len(), encode(header));
    out.put_u8(body.len() as u8);
    out.put_slice(&body);
    out.put_u32_le(checksum(layout, &out[start..]));
}

/// What lies where a record may start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scanned<T> {
    Sound(T),
    /// A torn or damaged record, or none.
    Broken,
    /// Its checksum is good, so it is as it was written, but this release writes no such record.
    Unknown,
}

/// The refusal of a piece with an unknown record, which is of the next format at least.
pub fn unknown_record(shard: ShardId) -> BrickError {
    BrickError::Format { shard, found: FORMAT + 1, known: FORMAT }
}

/// The record at byte `start`. It is broken unless it ends by `end`.
pub fn read_entry(file: &dyn File, layout: u64, start: u64, end: u64) -> io::Result<Scanned<Entry>> {
    let mut bytes = vec![0; MAX_FRAME.min((end - start) as usize)];
    file.read_at(&mut bytes, start)?;
    Ok(match get_header(&bytes, layout) {
        Scanned::Sound((header, length)) => {
            let position = start + length as u64;
            let is_whole = position + header.body_length() <= end;
            if is_whole { Scanned::Sound(Entry { header, position }) } else { Scanned::Broken }
        }
        Scanned::Broken => Scanned::Broken,
        Scanned::Unknown => Scanned::Unknown,
    })
}

/// The header at the start of `bytes`, and the room that it takes.
fn get_header(bytes: &[u8], layout: u64) -> Scanned<(Header, usize)> {
    let Some(body) = checked_body(bytes, layout) else { return Scanned::Broken };
    known_header(body).map_or(Scanned::Unknown, |header| Scanned::Sound((header, 1 + body.len() + 4)))
}

fn checked_body(bytes: &[u8], layout: u64) -> Option<&[u8]> {
    let (framed, rest) = bytes.split_at_checked(1 + usize::from(*bytes.first()?))?;
    (*rest.first_chunk()? == checksum(layout, framed).to_le_bytes()).then_some(&framed[1..])
}

fn known_header(body: &[u8]) -> Option<Header> {
    // The decoder would pass over fields that a later release has added.
    let header = decode(body).ok().filter(|header: &Header| encode(header).len() == body.len())?;
    let in_bounds = match header {
        Header::Fence(_) => true,
        Header::Part(part) => {
            part.span.blocks().end <= MAX_SHARD_BLOCKS
                && (part.span.seal.is_none() || part.span.count <= MAX_CALL_BLOCKS)
        }
    };
    in_bounds.then_some(header)
}

#[cfg(test)]
mod tests {
    use shardvol_changelog::{Span, StepPart};
    use shardvol_format::brick::Head;
    use shardvol_format::{Generation, Version};

    use super::*;

    fn write(version: Version, parent: Version, first: u32, end: u32) -> Header {
        let span = Span { writer: version, first, count: 1, seal: Some(0) };
        Header::Part(StepPart { head: Head { version, end }, parent, span, last: true })
    }

    #[test]
    fn a_header_keeps_its_stored_form() {
        let header = write(Version::new(Generation(5), 2), Version::new(Generation(5), 1), 3, 16384);
        let mut bytes = Vec::new();
        put_header(&mut bytes, &header, 9);
        assert_eq!(bytes[..16], [15, 1, 5, 2, 0x80, 0x80, 1, 5, 1, 5, 2, 3, 1, 1, 0, 1]);
        assert_eq!(get_header(&bytes, 9), Scanned::Sound((header, 20)));
        assert_eq!(get_header(&bytes, 10), Scanned::Broken, "it is of another layout");
    }

    #[test]
    fn the_longest_header_fits() {
        let last = Version::new(Generation(u64::MAX), u64::MAX);
        let mut bytes = Vec::new();
        put_header(&mut bytes, &write(last, last, u32::MAX, u32::MAX), 0);
        assert!(bytes.len() + 8 < MAX_HEADER);
        assert_eq!(get_header(&bytes, 0), Scanned::Unknown, "it lies outside any shard");
    }

    #[test]
    fn a_later_format_is_named_and_not_taken_for_damage() {
        let preamble = Preamble { shard: ShardId { gfid: Gfid::ROOT, index: ShardIndex(2) }, layout: 3, sealed: 4 };
        let mut bytes: [u8; PREAMBLE] = preamble.encode().try_into().unwrap();
        assert_eq!(Preamble::decode(&bytes), Ok(preamble));
        bytes[40] ^= 1;
        assert_eq!(Preamble::decode(&bytes), Err(BadPreamble::Damaged));
        bytes[8] = 2;
        assert_eq!(Preamble::decode(&bytes), Err(BadPreamble::Damaged));
        let checksum = crc32c::crc32c(&bytes[..PREAMBLE - 4]);
        bytes[PREAMBLE - 4..].copy_from_slice(&checksum.to_le_bytes());
        assert_eq!(Preamble::decode(&bytes), Err(BadPreamble::Format(2)));
    }
}
