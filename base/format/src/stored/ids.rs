//! Names for things that must not be mixed up.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::environment;
use crate::stored::code::Fragment;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($visibility:vis $inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name($visibility $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

macro_rules! random_ids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        id!($(#[$doc])* $name(pub u64));

        impl $name {
            /// A new id of 63 bits, so that SQLite and TOML hold it as it is.
            pub fn random() -> Self {
                Self(environment::random() >> 1)
            }
        }
    )*};
}

macro_rules! uuids {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        id!($(#[$doc])* $name(Uuid));

        impl $name {
            /// A new, unique id.
            pub fn random() -> Self {
                let bits = u128::from(environment::random()) << 64 | u128::from(environment::random());
                Self(uuid::Builder::from_random_bytes(bits.to_be_bytes()).into_uuid())
            }

            /// The 16 bytes of the UUID.
            pub fn as_bytes(&self) -> &[u8; 16] {
                self.0.as_bytes()
            }

            /// The id with these bytes, if there are 16.
            pub fn from_slice(bytes: &[u8]) -> Option<Self> {
                Uuid::from_slice(bytes).ok().map(Self)
            }
        }
    )*};
}

random_ids! {
    /// A node of a site.
    NodeId,
    /// A brick, whatever its path.
    BrickId,
    /// One attachment of a client to a volume. A client that lost its leases takes a new one.
    ClientId,
    /// One grant of a lease. A client counts up from a random one.
    LeaseId,
    /// One end of a geo-replication session.
    SessionId,
    /// A one-time token.
    InvitationId,
    /// An administrator or a client, through all renewals of its certificate.
    HolderId,
}

uuids! {
    /// A file or directory. It never changes, and is the same at both sites.
    Gfid,
    /// A volume, whatever its name.
    VolumeId,
    /// A snapshot, at every site that has it.
    SnapshotId,
    /// A change to the catalog, so that a retry acts once.
    RequestId,
}

id! {
    /// One writer's turn on a shard. The catalog never gives one out twice.
    Generation(pub u64)
}
id! {
    /// A consistent point of a volume. Cut 0 is the empty state before the volume's creation.
    CutId(pub u64)
}
id! {
    /// A shard's place in its file, from 0.
    ShardIndex(pub u64)
}

impl Gfid {
    /// The root directory of every volume.
    pub const ROOT: Self = Self(Uuid::from_u128(1));
    #[doc(hidden)]
    pub const LAST: Self = Self(Uuid::max());
}

/// Those before the version of a UUID.
const COUNT_BYTES: usize = 6;

impl RequestId {
    /// A new id for a request that is first sent after the catalog had kept `count` replies. By that the catalog knows
    /// whether the reply to an earlier try may have been dropped.
    pub fn after(count: u64) -> Self {
        let mut bytes = *Self::random().as_bytes();
        bytes[..COUNT_BYTES].copy_from_slice(&count.to_le_bytes()[..COUNT_BYTES]);
        Self(uuid::Builder::from_custom_bytes(bytes).into_uuid())
    }

    /// The count that `after` was given.
    pub fn replies_before(self) -> Option<u64> {
        let mut count = [0; 8];
        count[..COUNT_BYTES].copy_from_slice(&self.as_bytes()[..COUNT_BYTES]);
        (self.0.get_version() == Some(uuid::Version::Custom)).then_some(u64::from_le_bytes(count))
    }

    /// The id under which the reply is kept. No choice of an id fetches the reply to another `subject`.
    pub fn about(self, subject: &[u8]) -> Self {
        Self(derive(self.0, subject))
    }
}

impl VolumeId {
    /// The id under which clients see one of its snapshots.
    pub fn view(self, snapshot: SnapshotId) -> Self {
        Self(mix(self.0, snapshot.0))
    }

    /// The inverse of `view`.
    pub fn snapshot_of(self, view: Self) -> SnapshotId {
        SnapshotId(mix(self.0, view.0))
    }

    /// An id for a snapshot that every node must name alike. Each `number` is used once.
    pub fn snapshot(self, number: Generation) -> SnapshotId {
        SnapshotId(derive(self.0, &number.0.to_le_bytes()))
    }

    /// The GFID that a file of the source has in this clone. Their pieces lie on the same bricks.
    pub fn adopt(self, gfid: Gfid) -> Gfid {
        if gfid == Gfid::ROOT { gfid } else { Gfid(mix(self.0, gfid.0)) }
    }
}

fn mix(a: Uuid, b: Uuid) -> Uuid {
    Uuid::from_u128(a.as_u128() ^ b.as_u128())
}

/// An id that tells nothing of those that it is made from.
fn derive(id: Uuid, more: &[u8]) -> Uuid {
    let mut bytes = [0; 16];
    blake3::Hasher::new().update(id.as_bytes()).update(more).finalize_xof().fill(&mut bytes);
    Uuid::from_bytes(bytes)
}

/// A shard of a volume. It prints as the name of its pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub gfid: Gfid,
    pub index: ShardIndex,
}

impl ShardId {
    /// The inverse of `to_string`.
    pub fn parse(name: &str) -> Option<Self> {
        let (gfid, index) = name.split_once('.')?;
        let (index, fragment) = index.split_once('.').map_or((index, None), |(index, rest)| (index, Some(rest)));
        let shard = Self { gfid: Gfid(gfid.parse().ok()?), index: ShardIndex(index.parse().ok()?) };
        fragment.map_or(Some(shard), |name| Some(shard.part(Fragment::parse(name)?)))
    }

    /// A well-spread number that is the same on every machine, for choosing among bricks.
    pub fn spread(&self) -> u64 {
        let mut bytes = [0; 8];
        let mut hasher = blake3::Hasher::new();
        hasher.update(self.gfid.as_bytes()).update(&self.index.0.to_le_bytes());
        hasher.finalize_xof().fill(&mut bytes);
        u64::from_le_bytes(bytes)
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.gfid, self.whole().index)?;
        self.fragment().map_or(Ok(()), |fragment| write!(f, ".{fragment}"))
    }
}

/// One state of a shard. Within a site, equal versions of a shard have equal bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version {
    pub generation: Generation,
    pub sequence: u64,
}

impl Version {
    /// The shard before its first record. Every brick holds it.
    pub const EMPTY: Self = Self::new(Generation(0), 0);

    pub const fn new(generation: Generation, sequence: u64) -> Self {
        Self { generation, sequence }
    }

    /// The version of the record that the writer of `generation` adds after this one.
    pub fn next(self, generation: Generation) -> Self {
        Self::new(generation, self.sequence_in(generation).saturating_add(1))
    }

    /// How many records of `generation` this version includes, if it is of no later one.
    pub fn sequence_in(self, generation: Generation) -> u64 {
        if self.generation == generation { self.sequence } else { 0 }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({},{})", self.generation, self.sequence)
    }
}

/// A wall-clock time. It is shown to people and never decides which data is newer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Timestamp {
    pub fn plus(self, time: Duration) -> Self {
        Self { seconds: self.seconds.saturating_add_unsigned(time.as_secs()), ..self }
    }

    pub fn now() -> Self {
        environment::now().into()
    }

    /// The time from `self` until now, or zero if it lies ahead.
    pub fn age(self) -> Duration {
        environment::now().duration_since(self.into()).unwrap_or_default()
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        whole.and_then(|at| at.checked_add(Duration::from_nanos(time.nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_keep_their_nanoseconds() {
        let time = UNIX_EPOCH - Duration::new(5, 250);
        assert_eq!(Timestamp::from(time), Timestamp { seconds: -6, nanos: 999_999_750 });
        assert_eq!(SystemTime::from(Timestamp::from(time)), time);
    }

    #[test]
    fn only_an_id_that_was_given_a_count_tells_one() {
        for count in [0, 1, (1 << 48) - 1] {
            assert_eq!(RequestId::after(count).replies_before(), Some(count));
            assert_ne!(RequestId::after(count), RequestId::after(count));
        }
        assert_eq!(RequestId::random().replies_before(), None);
    }

    #[test]
    fn a_piece_name_is_the_gfid_and_the_index() {
        let shard = ShardId { gfid: Gfid::ROOT, index: ShardIndex(7) };
        assert_eq!(shard.to_string(), "00000000-0000-0000-0000-000000000001.7");
        assert_eq!(ShardId::parse(&shard.to_string()), Some(shard));
        assert_eq!(ShardId::parse("00000000-0000-0000-0000-000000000001.7.new"), None);
    }
}
