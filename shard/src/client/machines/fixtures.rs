//! What the machines' tests share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use shardvol_format::catalog::{Inode, Kind, Leased, Order, Orders, Volume};
use shardvol_format::{ClientId, Generation, Gfid, LeaseId, ShardIndex, Timestamp, VolumeId};
use tokio::time::Instant;

use super::attachment::{Attachment, InForce};
use super::ledger::{Action, Admission, Entry, Ledger, Out, Queued, ShardWrite};
use crate::error::ClientError;

pub const CLIENT: ClientId = ClientId(1);
/// The id that it takes when it attaches anew.
pub const SUCCESSOR: ClientId = ClientId(2);

thread_local! {
    static START: Instant = Instant::now();
}

/// The instant this long into a test.
pub fn at(millis: u64) -> Instant {
    START.with(|start| *start + Duration::from_millis(millis))
}

pub fn gfid(number: u8) -> Gfid {
    Gfid::from_slice(&[number; 16]).unwrap()
}

/// The first lease of file `number`.
pub fn leased(number: u8) -> Leased {
    Leased { volume: VolumeId::default(), gfid: gfid(number), lease: LeaseId(number.into()) }
}

pub fn inode(kind: Kind) -> Inode {
    Inode {
        kind,
        mode: 0o755,
        uid: 0,
        gid: 0,
        links: 2,
        size: 0,
        blocks: 0,
        reserved: 0,
        atime: Timestamp::default(),
        mtime: Timestamp::default(),
        ctime: Timestamp::default(),
        shard_size: 0,
        parent: Gfid::ROOT,
        name: Vec::new(),
        target: Vec::new(),
        device: 0,
        xattr_names: 0,
        binding: None,
    }
}

/// A poll's answer.
pub fn orders(reign: u64, orders: Vec<(u64, Order)>) -> Orders {
    Orders { reign, volume: Volume { started: true, ..Volume::default() }, nodes: Vec::new(), orders }
}

/// An attachment whose poll, sent at 0, has been answered.
pub fn attached(client: ClientId, reign: u64) -> Attachment {
    let mut attachment = Attachment::new(client, at(0));
    attachment.polled(at(0), Ok(orders(reign, Vec::new())), at(0));
    attachment
}

pub fn in_force(client: ClientId, reign: u64) -> InForce {
    attached(client, reign).tenure().at(at(0)).unwrap()
}

/// Merges each write into its last record unless that is sealed, as a real one may.
#[derive(Default)]
pub struct Stream {
    pub last: Cell<u64>,
    pub sealed: Cell<u64>,
    pub writes: Cell<u32>,
    pub has_failed: Cell<bool>,
}

/// Files go by their numbers.
pub type TestLedger = Ledger<Rc<Stream>, u8>;

/// Carries out a ledger's actions, and keeps what no stream shows.
#[derive(Default)]
pub struct Seen {
    pub hints: Cell<usize>,
    pub losses: RefCell<Vec<(u8, ClientError)>>,
}

impl Seen {
    pub fn out(&self) -> impl Out<Rc<Stream>, u8> {
        |action: Action<'_, Rc<Stream>, u8>| match action {
            Action::Hint => self.hints.update(|hints| hints + 1),
            Action::Seal(stream) => stream.sealed.set(stream.last.get()),
            Action::Fail(stream, _) => stream.has_failed.set(true),
            Action::RecordLoss(file, error) => self.losses.borrow_mut().push((*file, error)),
        }
    }

    /// Offers a write that adds one block to the end of a file.
    pub fn write(&self, ledger: &mut TestLedger, file: u8) -> Admission {
        let end = ledger.size(leased(file)).unwrap_or(0) + 4096;
        let write = ShardWrite { index: ShardIndex(0), extents: Vec::new(), end: end as u32 };
        let queue = |stream: &Rc<Stream>, _| {
            stream.last.set(stream.sealed.get() + 1);
            stream.writes.update(|writes| writes + 1);
            Queued { last: stream.last.get(), blocks: stream.writes.get() }
        };
        let entry = Entry { shards: vec![write], end, ..Entry::default() };
        ledger.enter(leased(file), entry, Timestamp::default(), queue, self.out())
    }
}

/// Begins an empty file's lease, and opens its first shard.
pub fn open(ledger: &mut TestLedger, file: u8) -> Rc<Stream> {
    let stream = Rc::<Stream>::default();
    ledger.begin(file, leased(file), CLIENT, &inode(Kind::File));
    ledger.add_stream(leased(file), ShardIndex(0), stream.clone(), Generation(7), 0);
    stream
}
