//! Tells the kernel through FUSE what to drop from its caches.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::Notifier;
use futures::FutureExt;
use futures::future::BoxFuture;
use shardvol_format::Gfid;

use crate::coherence::Kernel;
use crate::inodes::Numbering;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Notices {
    numbering: Numbering,
    notifier: Arc<OnceLock<Notifier>>,
}

impl Notices {
    pub fn new(numbering: Numbering) -> Self {
        Self { numbering, notifier: Arc::default() }
    }

    /// Before this, the kernel has nothing to drop.
    pub fn connect(&self, notifier: Notifier) {
        let _once = self.notifier.set(notifier);
    }
}

impl Kernel for Notices {
    /// That can wait for a request, so it takes a thread of its own.
    fn invalidate(&self, gfids: Vec<Gfid>, range: Option<Range<u64>>) -> BoxFuture<'static, ()> {
        let numbers = Vec::from_iter(gfids.into_iter().map(|gfid| self.numbering.of(gfid)));
        // A negative offset means no pages, and a length of 0 all that follow.
        let (offset, length) =
            range.map_or((-1, 0), |range| (range.start as i64, i64::try_from(range.end - range.start).unwrap_or(0)));
        let notifier = self.notifier.get().cloned();
        let tell = move || {
            let Some(notifier) = notifier else { return };
            for number in numbers {
                let _it_may_have_forgotten_the_inode = notifier.inval_inode(number, offset, length);
            }
        };
        tokio::task::spawn_blocking(tell).map(drop).boxed()
    }
}
