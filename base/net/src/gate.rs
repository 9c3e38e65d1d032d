//! Which connections a port keeps: none that is revoked or has expired, and only so many of one certificate.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_format::{Caller, HolderId, Role, Timestamp};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::MAX_MESSAGE;

/// The clock may be set meanwhile, so a long wait for a date is made of short ones.
const LOOK_AT_CLOCK: Duration = Duration::from_secs(60);

/// What all users of one certificate may have at a port at one time.
pub(crate) struct Limits {
    pub connections: usize,
    pub calls: usize,
    /// Of the messages that began those calls.
    pub bytes: usize,
    pub message: usize,
}

impl Limits {
    pub fn of(role: Role) -> Self {
        let any = Semaphore::MAX_PERMITS;
        match role {
            // To turn a node away would cost the site its quorum just when it is busiest.
            Role::Node => Self { connections: any, calls: any, bytes: any, message: MAX_MESSAGE },
            // A command that has ended leaves its connection for ten seconds.
            Role::Admin => Self { connections: 4096, calls: 8192, bytes: 256 << 20, message: MAX_MESSAGE },
            Role::Client | Role::Remote(_) => {
                Self { connections: 1024, calls: 4096, bytes: 128 << 20, message: MAX_MESSAGE }
            }
            Role::Invited(_) => Self { connections: 16, calls: 16, bytes: 1 << 20, message: 64 << 10 },
        }
    }
}

/// What is left of one certificate's limits.
pub(crate) struct Room {
    connections: Arc<Semaphore>,
    calls: Arc<Semaphore>,
    bytes: Semaphore,
}

impl Room {
    pub fn for_connection(&self) -> Option<OwnedSemaphorePermit> {
        self.connections.clone().try_acquire_owned().ok()
    }

    pub fn for_call(&self) -> Option<OwnedSemaphorePermit> {
        self.calls.clone().try_acquire_owned().ok()
    }

    pub fn for_message(&self, length: usize) -> Option<tokio::sync::SemaphorePermit<'_>> {
        self.bytes.try_acquire_many(length.try_into().ok()?).ok()
    }
}

type Guest = (String, Option<HolderId>);

#[derive(Default)]
pub struct Gate {
    revoked: watch::Sender<BTreeSet<HolderId>>,
    rooms: Mutex<HashMap<Guest, Weak<Room>>>,
}

impl Gate {
    /// Shuts exactly these holders out, and ends the connections that they have.
    pub fn revoke(&self, holders: BTreeSet<HolderId>) {
        self.revoked.send_replace(holders);
    }

    pub(crate) fn room(&self, caller: &Caller) -> Arc<Room> {
        let (mut rooms, owner) = (self.rooms.lock(), (caller.role.name(), caller.holder()));
        rooms.get(&owner).and_then(Weak::upgrade).unwrap_or_else(|| {
            let Limits { connections, calls, bytes, .. } = Limits::of(caller.role);
            let [connections, calls] = [connections, calls].map(|permits| Arc::new(Semaphore::new(permits)));
            let room = Arc::new(Room { connections, calls, bytes: Semaphore::new(bytes) });
            rooms.retain(|_, room| room.strong_count() > 0);
            rooms.insert(owner, Arc::downgrade(&room));
            room
        })
    }

    /// Waits until a caller must go, and says why.
    pub(crate) async fn dismissal(&self, caller: &Caller) -> &'static str {
        let Some(pass) = &caller.pass else { return std::future::pending().await };
        let mut revoked = self.revoked.subscribe();
        tokio::select! {
            biased;
            _ = revoked.wait_for(|revoked| revoked.contains(&pass.holder)) => "they have been revoked",
            () = await_date(pass.expires) => "they have expired",
        }
    }
}

pub async fn await_date(date: Timestamp) {
    while let Ok(left) = std::time::SystemTime::from(date).duration_since(Timestamp::now().into()) {
        tokio::time::sleep(left.min(LOOK_AT_CLOCK)).await;
    }
}
