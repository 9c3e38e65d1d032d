//! The catalog's tables, with their numbers, keys and values. A number is never given to another table.

mod key;
mod table;

use bytes::Bytes;

pub use self::key::Key;
pub use self::table::{Span, Table};
use crate::stored::catalog::{Have, Lock, Shard};
use crate::stored::checks::Header;
use crate::stored::rows::{BirthKey, Lineage, OpenShardState, RowKey, Warmth, Writer};
use crate::stored::state::Site;
use crate::{BrickId, Generation, Gfid, OpVersion, RequestId, ShardId, Timestamp, VolumeId};

/// Stands for a value that embeds another crate's types, and so is declared beside them.
pub enum Foreign {}

/// A table, whatever its keys and values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed {
    pub number: u8,
    pub name: &'static str,
    /// The first op-version at which it may be written.
    pub op_version: OpVersion,
}

macro_rules! tables {
    ($([since $version:literal] $($(#[$doc:meta])* $number:literal: $name:ident: $type:ty;)*)*) => {
        /// As discriminants, two numbers that are the same do not compile.
        #[allow(non_camel_case_types, clippy::upper_case_acronyms, reason = "they are named as the constants are")]
        #[repr(u8)]
        enum Number {
            $($($name = $number,)*)*
        }

        $($(
            $(#[$doc])*
            pub const $name: $type = Table::new(Number::$name as u8);
        )*)*

        pub const ALL_TABLES: &[Listed] =
            &[$($(Listed { number: $number, name: stringify!($name), op_version: OpVersion($version) },)*)*];
    };
}

tables! {
    [since 1]
    /// How far the log has been applied, in openraft's types.
    1: APPLIED: Table<(), Foreign>;
    2: SITE: Table<(), Site>;
    /// The last generation that was given out.
    3: GENERATION: Table<(), Generation>;
    /// Recent requests and their replies, in order.
    4: REPLIES: Table<u64, (RequestId, Bytes)>;
    5: TREE: Table<RowKey, Lineage>;
    /// An index of `TREE` by the cut of each value.
    6: BORN: Table<BirthKey, ()>;
    /// The same, of the values that stand on top of an older one.
    7: COVERING: Table<BirthKey, ()>;
    /// An index of the shards that have a laggard.
    8: LAGGING: Table<(VolumeId, ShardId), ()>;
    9: WRITERS: Table<(VolumeId, Gfid), Writer>;
    10: OPEN: Table<(VolumeId, ShardId), OpenShardState>;
    /// Shards that a brick may no longer need, with the log entry that said so.
    11: DROPPED: Table<(BrickId, ShardId), u64>;
    /// On a secondary: what has arrived of each shard since its last cut, for whichever cut it was.
    12: ARRIVED: Table<(VolumeId, ShardId), (Have, Shard)>;
    /// An index of the rows that have a value which reads from another shard's piece, by that piece.
    13: LOANS: Table<(ShardId, VolumeId, ShardId), ()>;
    14: LOCKS: Table<(VolumeId, Gfid), Vec<Lock>>;
    /// The sum of the reserved blocks of a volume's inodes.
    15: RESERVED: Table<VolumeId, u64>;
    /// On a secondary: the rows that are damaged, until a cut has brought them anew.
    16: WANTED: Table<RowKey, ()>;
    /// How often `ARRIVED` has been written.
    17: ARRIVALS: Table<VolumeId, u64>;
    /// How many shards have a value that names each brick.
    18: USES: Table<BrickId, u64>;
    /// The shards that have changed, until they are cold and where they then belong.
    25: WARM: Table<(VolumeId, ShardId), Warmth>;
    /// For a file that has been given a second name: the directory that it was in, and the one whose policy it had then.
    26: HOMES: Table<(VolumeId, Gfid), [Gfid; 2]>;

    [since 2]
    0: HEADER: Table<(), Header>;
    27: OP_VERSION: Table<(), OpVersion>;
    /// The number of the first reply of each recent second in which there was one.
    28: SECONDS: Table<u64, Timestamp>;
}
