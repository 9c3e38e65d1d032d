//! Writes a brick's changelog now and then, so that no `fsync` waits for it. It does not keep the brick open.

use std::sync::{Arc, Weak};
use std::time::Duration;

use shardvol_format::BrickId;
use shardvol_format::brick::BrickError;
use shardvol_task::{Job, Next, Progress, Scope};

use crate::Brick;

/// How often the changelog is written. It bounds what is scanned after a crash.
const INTERVAL: Duration = Duration::from_secs(1);

/// A unit indexes all that has become durable since the last.
pub(crate) struct Indexing {
    id: BrickId,
    brick: Weak<Brick>,
}

impl Indexing {
    pub fn of(brick: &Arc<Brick>) -> Self {
        Self { id: brick.id(), brick: Arc::downgrade(brick) }
    }
}

impl Job for Indexing {
    const NAME: &'static str = "index";
    type End = ();

    fn scope(&self) -> Scope {
        Scope::Brick(self.id)
    }

    fn first(&self) -> Next<()> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<()> {
        let Some(brick) = self.brick.upgrade() else { return Next::End(()) };
        match brick.index().await {
            Ok(()) => {}
            Err(BrickError::Offline) => return Next::End(()),
            Err(error) => {
                tracing::warn!(%error, "cannot write the changelog");
                progress.held_up(error);
            }
        }
        Next::After(INTERVAL)
    }
}
