//! Where leases and cuts meet. Every grant passes its volume's gate, so none is made while the gate is closed.

use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard, watch};

use super::per_volume::PerVolume;

pub(crate) type Gates = PerVolume<Gate>;

pub(crate) struct Gate {
    passage: RwLock<()>,
    /// Whether a client may have written what no cut has noted.
    written: watch::Sender<bool>,
}

impl Default for Gate {
    fn default() -> Self {
        Self { passage: RwLock::default(), written: watch::Sender::new(true) }
    }
}

impl Gate {
    /// For the grant of a lease. Any number pass at once.
    pub async fn pass(&self) -> RwLockReadGuard<'_, ()> {
        self.passage.read().await
    }

    /// For a cut's pause, a switch to another cut, or a command that makes the volume unwritable.
    pub async fn close(&self) -> RwLockWriteGuard<'_, ()> {
        self.passage.write().await
    }

    /// A client says that it has written only once after each pause, and may have had no lease at the last cut.
    /// So a grant says it for the client.
    pub fn expect_writes(&self) {
        self.written.send_replace(true);
    }

    /// A cut begins, which is to note all that has been written so far.
    pub fn clear_writes(&self) {
        self.written.send_replace(false);
    }

    pub fn watch_writes(&self) -> watch::Receiver<bool> {
        self.written.subscribe()
    }
}
