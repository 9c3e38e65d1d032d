//! Keys as bytes that sort as their values do, so that a range of keys is a range of an index.

use crate::stored::catalog::{Part, QuotaPart};
use crate::{BrickId, CutId, Gfid, ShardId, ShardIndex, VolumeId};

pub trait Key: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// Reads one from the front of `bytes`.
    fn take(bytes: &mut &[u8]) -> Option<Self>;
}

impl Key for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl Key for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend(self.to_be_bytes());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(Self::from_be_bytes(bytes.split_off(..8)?.try_into().ok()?))
    }
}

macro_rules! keys {
    (numbers: $($number:ident),*; uuids: $($uuid:ident),*; tuples: $(($($field:ident $at:tt),*)),*) => {
        $(impl Key for $number {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                u64::take(bytes).map(Self)
            }
        })*
        $(impl Key for $uuid {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.as_bytes());
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Self::from_slice(bytes.split_off(..16)?)
            }
        })*
        $(impl<$($field: Key),*> Key for ($($field,)*) {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$at.put(out);)*
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($field::take(bytes)?,)*))
            }
        })*
    };
}

keys! {
    numbers: BrickId, CutId, ShardIndex;
    uuids: Gfid, VolumeId;
    tuples: (A 0, B 1), (A 0, B 1, C 2), (A 0, B 1, C 2, D 3)
}

impl Key for ShardId {
    fn put(&self, out: &mut Vec<u8>) {
        (self.gfid, self.index).put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Key::take(bytes).map(|(gfid, index)| Self { gfid, index })
    }
}

/// A name has no terminator, so a part comes last in its key, and an empty name is a prefix of all.
impl Key for Part {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Inode => out.push(0),
            Self::Entry(name) => out.extend([1].iter().chain(name)),
            Self::Xattr(name) => out.extend([2].iter().chain(name)),
            Self::Shard(index) => {
                out.push(3);
                index.put(out);
            }
            Self::Orphan(gfid) => {
                out.push(4);
                gfid.put(out);
            }
            Self::Quota(part) => {
                out.push(5);
                part.put(out);
            }
        }
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        match bytes.split_off_first()? {
            0 => Some(Self::Inode),
            1 => Some(Self::Entry(std::mem::take(bytes).to_vec())),
            2 => Some(Self::Xattr(std::mem::take(bytes).to_vec())),
            3 => Key::take(bytes).map(Self::Shard),
            4 => Key::take(bytes).map(Self::Orphan),
            5 => Key::take(bytes).map(Self::Quota),
            _ => None,
        }
    }
}

impl Key for QuotaPart {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Census => out.push(0),
            Self::Limits(directory) => out.extend([1].iter().chain(directory.as_bytes())),
            Self::Account => out.push(2),
            Self::Alias(directory, name) => out.extend([3].iter().chain(directory.as_bytes()).chain(name)),
        }
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        match bytes.split_off_first()? {
            0 => Some(Self::Census),
            1 => Key::take(bytes).map(Self::Limits),
            2 => Some(Self::Account),
            3 => Some(Self::Alias(Key::take(bytes)?, std::mem::take(bytes).to_vec())),
            _ => None,
        }
    }
}
