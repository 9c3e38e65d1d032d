//! One file's lease, from its grant to its end.
//!
//! A lease is used only while the tenure that it was granted under is in force. Once its end has begun it is never
//! used again, and it is forgotten only when the catalog is known to have ended it, or will by the next grant.

use std::time::Duration;

use shardvol_format::ClientId;
use shardvol_format::catalog::{CatalogError, Inode, Leased};

use super::attachment::InForce;
use crate::error::{ClientError, Outcome};

/// How long a client that has expired waits to be attached anew, before it asks for a lease again.
const REATTACHING: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// Where a file has its one lease, if any. `K` is what the driver keeps for as long as that lasts.
pub struct Slot<K>(Option<Lease<K>>);

pub struct Lease<K> {
    file: Leased,
    client: ClientId,
    phase: Phase,
    /// As it was at the grant.
    pub inode: Inode,
    pub kept: K,
}

/// In the last two it may have ended at the catalog, so it is good for nothing but ending it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// It lives in the leader's memory, and so ends with that reign.
    Reading {
        reign: u64,
    },
    /// It is logged, and outlives a reign.
    Writing,
    Releasing,
    Closing,
}

/// What the driver is to do next to end a lease.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// Tell the catalog, and then call [`Slot::answered`].
    Release(Leased),
    /// Make all writes durable and tell the catalog, and then call [`Slot::closed`].
    Close,
    /// Record the loss, leave the file to recovery, and then call [`Slot::answered`].
    Abandon(Leased, ClientError),
    /// The catalog has ended it, so call [`Slot::ended`].
    Forget,
    /// The lease is still there, to be ended later.
    Fail(ClientError),
}

/// What becomes of an edit that could not be prepared.
#[derive(Debug, PartialEq)]
pub enum Setback {
    /// Try again, under another lease.
    Retry,
    /// The same, after recording that earlier writes are lost.
    Spoil(ClientError),
    Fail(ClientError),
}

/// How long to wait before a lease that was refused is asked for again, unless the refusal is final.
pub fn pause_after_refusal(error: ClientError) -> Outcome<Duration> {
    match error {
        ClientError::Catalog(CatalogError::Expired) => Ok(REATTACHING),
        error => Err(error),
    }
}

/// Whether an error means that queued writes will never be durable.
fn is_loss(error: &ClientError) -> bool {
    matches!(error, ClientError::Refused { .. } | ClientError::WritesLost)
}

impl<K> Lease<K> {
    pub fn granted(file: Leased, client: ClientId, access: Access, reign: u64, inode: Inode, kept: K) -> Self {
        let phase = match access {
            Access::Read => Phase::Reading { reign },
            Access::Write => Phase::Writing,
        };
        Self { file, client, phase, inode, kept }
    }

    pub fn file(&self) -> Leased {
        self.file
    }

    pub fn client(&self) -> ClientId {
        self.client
    }

    pub fn access(&self) -> Access {
        match self.phase {
            Phase::Reading { .. } | Phase::Releasing => Access::Read,
            Phase::Writing | Phase::Closing => Access::Write,
        }
    }

    /// Whether it was granted to the id that the client has now.
    pub fn is_of(&self, tenure: InForce) -> bool {
        self.client == tenure.client()
    }

    /// Whether it may be used. `is_sound` says whether all writes under a write lease can still become durable.
    pub fn is_valid(&self, tenure: InForce, is_sound: impl FnOnce(Leased) -> bool) -> bool {
        let lasts = match self.phase {
            Phase::Reading { reign } => reign >= tenure.reign(),
            Phase::Writing => is_sound(self.file),
            Phase::Releasing | Phase::Closing => false,
        };
        lasts && self.is_of(tenure)
    }

    /// From now on it is good only for ending it.
    pub fn stop_using(&mut self) {
        self.phase = match self.access() {
            Access::Read => Phase::Releasing,
            Access::Write => Phase::Closing,
        };
    }

    pub fn edit_failed(&mut self, error: ClientError) -> Setback {
        debug_assert_eq!(self.phase, Phase::Writing, "an edit takes a write lease");
        match error {
            ClientError::Catalog(CatalogError::LeaseLost) => {
                self.stop_using();
                Setback::Retry
            }
            error if is_loss(&error) => Setback::Spoil(error),
            error => Setback::Fail(error),
        }
    }
}

impl<K> Default for Slot<K> {
    fn default() -> Self {
        Self(None)
    }
}

impl<K> Slot<K> {
    pub fn lease(&self) -> Option<&Lease<K>> {
        self.0.as_ref()
    }

    pub fn lease_mut(&mut self) -> Option<&mut Lease<K>> {
        self.0.as_mut()
    }

    /// The lease, if it is of a kind that will do. A write lease serves reads too.
    pub fn covering(&self, access: Access) -> Option<&Lease<K>> {
        self.lease().filter(|lease| access == Access::Read || lease.access() == Access::Write)
    }

    /// Whether a recall is for this lease, and not for one that the client never got or has forgotten.
    pub fn has(&self, recalled: Leased) -> bool {
        self.lease().is_some_and(|lease| lease.file == recalled)
    }

    /// Drops a read lease before another is asked for, which gives it back by itself. Returns it, for cached data to
    /// lapse. A write lease has to be given up.
    pub fn make_way(&mut self) -> Option<Leased> {
        self.0.take_if(|lease| lease.access() == Access::Read).map(|lease| lease.file)
    }

    pub fn begin(&mut self, lease: Lease<K>) {
        debug_assert!(self.0.is_none(), "a lease is ended before the next is asked for");
        self.0 = Some(lease);
    }

    /// Begins to end the lease, or tries again. Returns it, for cached data to lapse, with the first step.
    pub fn give_up(&mut self) -> Option<(Leased, Step)> {
        let lease = self.0.as_mut()?;
        lease.stop_using();
        let step = match lease.access() {
            Access::Read => Step::Release(lease.file),
            Access::Write => Step::Close,
        };
        Some((lease.file, step))
    }

    /// Takes in what came of [`Step::Close`].
    pub fn closed(&self, outcome: Outcome) -> Step {
        debug_assert_eq!(self.phase(), Some(Phase::Closing));
        match (outcome, self.lease()) {
            (Ok(()) | Err(ClientError::Catalog(CatalogError::LeaseLost)), _) => Step::Forget,
            (Err(error), Some(lease)) if is_loss(&error) => Step::Abandon(lease.file, error),
            (Err(error), _) => Step::Fail(error),
        }
    }

    /// Takes in what came of [`Step::Release`] or [`Step::Abandon`].
    pub fn answered(&self, outcome: Outcome) -> Step {
        debug_assert!(matches!(self.phase(), Some(Phase::Releasing | Phase::Closing)));
        outcome.map_or_else(Step::Fail, |()| Step::Forget)
    }

    /// Forgets a lease that the catalog has ended. A write lease is returned, since the ledger has it too.
    pub fn ended(&mut self) -> Option<Lease<K>> {
        debug_assert!(matches!(self.phase(), Some(Phase::Releasing | Phase::Closing)), "its use stops before it ends");
        self.0.take().filter(|lease| lease.access() == Access::Write)
    }

    fn phase(&self) -> Option<Phase> {
        self.lease().map(|lease| lease.phase)
    }
}

#[cfg(test)]
mod tests;
