//! The cache on top of the client, if there is one. No wait for it is endless.

use std::sync::OnceLock;
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use shardvol_format::Gfid;
use shardvol_format::catalog::WATCH_TIME;
use tokio::time::timeout;

/// How long a cache gets to drop a file before its lease is given back all the same.
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);

/// What keeps attributes or data on top of a client, as a kernel does.
pub trait Cache: Send + Sync {
    /// Drops these inodes' attributes. It must wait for no call of the client.
    fn forget(&self, gfids: Vec<Gfid>) -> BoxFuture<'_, ()>;
    /// Writes back and drops a file's data, as its lease is recalled. It keeps no more until the reply is dropped.
    fn drain(&self, gfid: Gfid) -> BoxFuture<'_, Box<dyn Send>>;
    /// Says that a file's data may be out of date from now on.
    fn lapse(&self, gfid: Gfid);
}

#[derive(Default)]
pub(super) struct CacheAbove(OnceLock<Box<dyn Cache>>);

impl CacheAbove {
    pub fn set(&self, cache: Box<dyn Cache>) {
        let _there_is_one_caller = self.0.set(cache);
    }

    /// After `WATCH_TIME` nothing is left to forget.
    pub async fn forget(&self, gfids: Vec<Gfid>) {
        let forgotten = OptionFuture::from(self.0.get().map(|cache| cache.forget(gfids)));
        let _done_or_run_out = timeout(WATCH_TIME, forgotten).await;
    }

    /// The cache keeps none of the file until the result is dropped.
    pub async fn drain(&self, gfid: Gfid) -> Option<Box<dyn Send>> {
        let drained = OptionFuture::from(self.0.get().map(|cache| cache.drain(gfid)));
        timeout(DRAIN_PATIENCE, drained).await.ok().flatten()
    }

    pub fn lapse(&self, gfid: Gfid) {
        if let Some(cache) = self.0.get() {
            cache.lapse(gfid);
        }
    }
}
