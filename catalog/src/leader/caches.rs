//! Lets clients cache names and attributes, and holds a change's reply back until they have dropped
//! what it outdates. A client that does not answer is waited for until its watch has run out.
//!
//! It drives [`Watches`] and [`Notices`]. A watch is given only while the state is locked for the answer that it
//! covers.

mod notices;

use std::sync::Arc;

use parking_lot::Mutex;
use shardvol_format::catalog::{Found, GetStat, Kind, Lookup, Order, Stat};
use shardvol_format::{ClientId, Gfid, VolumeId};
use tokio::time::{Instant, timeout_at};

use self::notices::{Action, Notices, can_be_watched};
use super::{Clients, Office};
use crate::state::{Outcome, State};
use crate::watches::{Due, Watches};

/// How many more names a lookup may answer: some milliseconds of the state's lock, when none of their inodes is in
/// memory.
const AHEAD: usize = 64;

pub(crate) struct Caches {
    office: Arc<Office>,
    clients: Arc<Clients>,
    watches: Arc<Mutex<Watches>>,
    notices: Mutex<Notices>,
}

/// While it exists, the volume's answers are not cached.
pub(super) struct Uncached<'a> {
    watches: &'a Mutex<Watches>,
    volume: VolumeId,
}

impl Drop for Uncached<'_> {
    fn drop(&mut self) {
        self.watches.lock().reopen(self.volume);
    }
}

impl Caches {
    pub(super) fn new(office: &Arc<Office>, clients: &Arc<Clients>) -> Self {
        let notices = Mutex::new(Notices::new(Instant::now()));
        Self { office: office.clone(), clients: clients.clone(), watches: office.watches(), notices }
    }

    pub async fn stat(&self, GetStat { volume, client, gfid }: GetStat) -> Outcome<Stat> {
        self.watched(&mut *self.office.state().await, volume, client, gfid).await
    }

    pub async fn lookup(&self, Lookup { volume, client, at, ahead }: Lookup) -> Outcome<Found> {
        let mut state = self.office.state().await;
        let mut names = Vec::from_iter(state.child(volume, &at).await?.map(|child| (at.name.clone(), child)));
        if ahead && !names.is_empty() {
            names.extend(state.list_directory(volume, at.parent, at.name, AHEAD).await?);
        }
        let mut entries = Vec::new();
        for (name, child) in names {
            entries.push((name, self.watched(&mut state, volume, client, child.gfid).await?));
        }
        Ok(Found { directory: self.watched(&mut state, volume, client, at.parent).await?, entries })
    }

    /// An inode, with a watch if the client may have one.
    async fn watched(&self, state: &mut State, volume: VolumeId, client: ClientId, gfid: Gfid) -> Outcome<Stat> {
        let inode = state.inode(volume, gfid).await?;
        let writer = if inode.kind == Kind::File { state.writer(volume, gfid).await? } else { None };
        let is_watched = self.clients.is_listening(client)
            && can_be_watched(client, writer.as_ref())
            && self.watches.lock().give(volume, gfid, client, Instant::now());
        Ok(Stat { gfid, inode, writer: writer.map(|writer| writer.lease), is_watched })
    }

    /// Waits until no client has anything cached that a change so far has outdated.
    pub async fn await_forgotten(&self, volume: VolumeId, deadline: Instant) -> Outcome {
        self.tell_watchers();
        let mut forgetting = self.notices.lock().forgetting(volume, deadline);
        let knows_clients = || self.clients.knows_readers(volume);
        let has_obeyed = |client, number| self.clients.has_obeyed(client, number);
        loop {
            let changed = self.office.next_change();
            match forgetting.look(Instant::now(), knows_clients, has_obeyed) {
                Action::Reply => return Ok(()),
                Action::WaitUntil(time) => {
                    if timeout_at(time, changed).await.is_err() {
                        forgetting.timed_out()?;
                    }
                }
            }
        }
    }

    /// Empties all caches of a volume. The caller has closed the volume's gate.
    pub(super) async fn uncache(&self, volume: VolumeId, deadline: Instant) -> Outcome<Uncached<'_>> {
        self.watches.lock().close(volume);
        let uncached = Uncached { watches: &self.watches, volume };
        self.await_forgotten(volume, deadline).await.map(|()| uncached)
    }

    /// Drops the watches that have run out, and tells clients of the changes whose replies have not waited for them.
    pub(super) fn tick(&self) {
        self.watches.lock().expire(Instant::now());
        self.tell_watchers();
    }

    fn tell_watchers(&self) {
        let now = Instant::now();
        let due = self.watches.lock().take_due(now);
        let mut notices = self.notices.lock();
        notices.retire(now, |client, number| self.clients.has_obeyed(client, number));
        for Due { volume, client, gfids, until } in due {
            notices.told(volume, client, self.clients.order(client, Order::Forget(gfids)), until);
        }
    }
}
