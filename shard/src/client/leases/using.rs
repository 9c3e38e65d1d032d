//! Counts a file's users, so that its lease is given back when the last has gone.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use shardvol_format::Gfid;
use tokio::time::{sleep, sleep_until};

use super::Leases;
use crate::client::files::File;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// One user of a file.
pub(in crate::client) struct Use {
    leases: Arc<Leases>,
    file: Arc<File>,
}

impl Deref for Use {
    type Target = Arc<File>;

    fn deref(&self) -> &Arc<File> {
        &self.file
    }
}

impl Use {
    pub fn is_shared(&self) -> bool {
        self.leases.files.users(self.gfid()) > 1
    }
}

impl Leases {
    pub fn use_file(self: &Arc<Self>, gfid: Gfid) -> Use {
        Use { leases: self.clone(), file: self.files.add_user(gfid) }
    }

    /// Gives back an unused file's lease, however long that takes, and forgets the file.
    async fn retire(self: Arc<Self>, file: Arc<File>) {
        if self.writes.ledger().has(file.gfid()) {
            sleep_until(self.files.next_closing()).await;
        }
        loop {
            let mut turn = file.turn().lock().await;
            if self.files.is_used(file.gfid()) {
                return;
            }
            match self.settle(&mut turn).await {
                Ok(()) => return self.files.forget(&file),
                Err(error) => tracing::warn!(gfid = %file.gfid(), %error, "cannot close a file yet"),
            }
            drop(turn);
            sleep(RETRY_PAUSE).await;
        }
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        let was_last = self.leases.files.remove_user(self.gfid());
        if !was_last {
            return;
        }
        match self.turn().try_lock() {
            Ok(turn) if turn.lease().is_none() => self.leases.files.forget(&self.file),
            _ => self.leases.tasks.spawn(self.leases.clone().retire(self.file.clone())),
        }
    }
}
