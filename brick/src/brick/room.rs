//! A brick's room. What is put aside counts as free, and goes when the brick is nearly full.

use std::sync::atomic::Ordering;
use std::time::Duration;

use shardvol_format::ShardId;
use shardvol_format::brick::{BrickError, Space};
use tokio::time::{Instant, sleep};

use super::Brick;

/// How much may be written between two looks at the free space.
const SPACE_CREDIT: u64 = 8 << 20;
/// A brick is nearly full with less than a tenth of it free, and less than this: seconds of writing at full speed.
const NEARLY_FULL: u64 = 1 << 30;
/// How long a write waits for the sweeper to give up what is put aside. An append times out at twice this.
const ROOM_PATIENCE: Duration = Duration::from_secs(5);
const ROOM_PAUSE: Duration = Duration::from_millis(50);

impl Brick {
    /// Checks that `bytes` more can go to a shard without touching the brick's reserve.
    pub(crate) async fn reserve(&self, shard: ShardId, bytes: usize) -> Result<(), BrickError> {
        self.written.lock().insert(shard);
        self.is_stamp_old.store(true, Ordering::Relaxed);
        let bytes = bytes as u64;
        let (space, taken) = *self.space.lock();
        if bytes > 0 && taken + bytes > space.free.min(SPACE_CREDIT) {
            self.await_room(bytes).await?;
        }
        self.space.lock().1 += bytes;
        Ok(())
    }

    async fn await_room(&self, bytes: u64) -> Result<(), BrickError> {
        let deadline = Instant::now() + ROOM_PATIENCE;
        let mut may_come = false;
        loop {
            // A piece leaves the list before its room is back, so a wait that has begun goes on.
            may_come |= !self.store.aside.lock().is_empty();
            if self.disk_space().await?.free >= bytes {
                return Ok(());
            }
            if !may_come || Instant::now() >= deadline {
                return Err(BrickError::NoSpace);
            }
            sleep(ROOM_PAUSE).await;
        }
    }

    async fn disk_space(&self) -> Result<Space, BrickError> {
        self.store.check_online()?;
        let space = self.store.on_disk(|disk| disk.check().and_then(|()| disk.space())).await;
        let space = space.map_err(|error| self.store.fail(&error, true))?;
        *self.space.lock() = (space, 0);
        Ok(space)
    }

    /// Looks at the disk, and takes the brick offline if that has gone.
    pub async fn space(&self) -> Result<Space, BrickError> {
        self.disk_space().await.map(|space| self.with_aside(space))
    }

    pub(crate) fn last_space(&self) -> Space {
        let (space, taken) = *self.space.lock();
        self.with_aside(Space { free: space.free.saturating_sub(taken), ..space })
    }

    fn with_aside(&self, space: Space) -> Space {
        Space { free: (space.free + self.store.aside.lock().bytes()).min(space.total), ..space }
    }

    /// The pieces that have been aside for `time`, and the oldest others if the brick is nearly full. The next `tidy` of
    /// each gives it up, unless the catalog then needs it.
    pub fn due_aside(&self, time: Duration) -> Vec<ShardId> {
        let (space, taken) = *self.space.lock();
        let shortage = (space.total / 10).min(NEARLY_FULL).saturating_sub(space.free.saturating_sub(taken));
        self.store.aside.lock().due(time, shortage, Instant::now())
    }
}
