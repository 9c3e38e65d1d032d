//! Raises the stamp of a brick that is being written: first on its disk, so that it is never behind the catalog's.

use std::time::Duration;

use shardvol_brick::Brick;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::RaiseStamp;
use shardvol_task::{Job, Next, Progress, Scope};

use super::contact::Contact;

/// How often the stamp of a brick that is written rises. A copy of the disk that is older than
/// this is known for what it is.
const INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn raise(contact: &Contact, brick: &Brick, stamp: u64, progress: &Progress) -> Result<(), BrickError> {
    brick.set_stamp(stamp).await?;
    contact.insist(RaiseStamp { volume: contact.volume, brick: contact.brick, stamp }, progress).await;
    Ok(())
}

/// A unit is one look at whether the brick has been written. It ends when the disk fails.
pub(super) struct Stamp<'a> {
    pub contact: &'a Contact,
    pub brick: &'a Brick,
    /// The last that was tried.
    pub stamp: u64,
}

impl Job for Stamp<'_> {
    const NAME: &'static str = "stamp";
    type End = BrickError;

    fn scope(&self) -> Scope {
        Scope::Brick(self.brick.id())
    }

    fn first(&self) -> Next<BrickError> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<BrickError> {
        if self.brick.take_stamp_is_old() {
            self.stamp += 1;
            match raise(self.contact, self.brick, self.stamp, progress).await {
                Ok(()) => {}
                // A disk that others have filled to the last byte must still serve reads and deletions.
                Err(error @ BrickError::NoSpace) => progress.held_up(error),
                Err(error) => return Next::End(error),
            }
        }
        Next::After(INTERVAL)
    }
}
