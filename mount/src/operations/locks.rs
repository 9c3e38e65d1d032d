//! `fcntl` and `flock` locks. The kernel names their owner: a process, or an open file.

use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, FileHandle, LockOwner};
use shardvol_format::Gfid;
use shardvol_shard::internal::LockRequest;
use tokio::time::{sleep, timeout};

use super::{Answer, OpenFile, Operations};
use crate::process::pending_signals;

/// How often a process that waits for a lock is checked for a signal.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// Returns once a signal has waited for the thread. One that another thread takes does not.
async fn signalled(pid: u32) {
    let mut before = 0;
    loop {
        sleep(SIGNAL_INTERVAL).await;
        if std::mem::replace(&mut before, pending_signals(pid)) & before != 0 {
            return;
        }
    }
}

impl Operations {
    /// With a `waiter`, it waits for the lock until that thread gets a signal.
    pub async fn lock(&self, number: FileHandle, request: LockRequest, waiter: Option<u32>) -> Answer {
        let file = self.files.get(number)?;
        self.lockers.lock().insert((file.handle.gfid(), request.owner), number);
        let mut signalled = std::pin::pin!(signalled(waiter.unwrap_or(0)));
        while !file.handle.try_lock(request).await? {
            waiter.ok_or(Errno::EAGAIN)?;
            let freed = async {
                while file.handle.lock_against(request, true).await?.is_some() {}
                Answer::Ok(())
            };
            tokio::select! {
                biased;
                () = &mut signalled => return Err(Errno::EINTR.into()),
                freed = freed => freed?,
            }
        }
        Ok(())
    }

    /// A process loses its locks on a file when it closes any descriptor of it.
    pub(super) async fn unlock_at_close(&self, file: Arc<OpenFile>, closer: LockOwner) {
        if self.lockers.lock().remove(&(file.handle.gfid(), closer.0)).is_some() {
            let unlocking = tokio::spawn(async move { file.handle.unlock_all(closer.0).await });
            let _goes_on_by_itself = timeout(self.client.options().ping_timeout, unlocking).await;
        }
    }

    /// The owners whose locks were set through an open file, and end with it.
    pub(super) fn take_lockers(&self, gfid: Gfid, number: FileHandle) -> Vec<u64> {
        let mut lockers = self.lockers.lock();
        lockers
            .extract_if((gfid, 0)..=(gfid, u64::MAX), |_, through| *through == number)
            .map(|((_, owner), _)| owner)
            .collect()
    }
}
