//! Keeps the kernel's caches of names, attributes and pages true. Nothing here knows FUSE.
//!
//! The rules are in [`names`] and [`pages`]. This file waits for them, and tells the [`Kernel`].

pub(crate) mod names;
mod pages;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture, Shared};
use parking_lot::Mutex;
use shardvol_format::Gfid;
use shardvol_shard::internal::Cache;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};

use self::names::Names;
use self::pages::{ALL, Held, Pages};
pub(crate) use self::pages::{OpenedFor, ReadUnder};

/// How long a read is held for a drain to end. A busy mapping faults again at once, and would
/// otherwise keep the drain going for ever.
const HOLD: Duration = Duration::from_millis(20);

/// What has the caches.
pub(crate) trait Kernel: Send + Sync {
    /// Starts to drop these inodes' attributes, and their pages in `range`. The future says when that is done.
    fn invalidate(&self, gfids: Vec<Gfid>, range: Option<Range<u64>>) -> BoxFuture<'static, ()>;
}

type Dropping = Shared<BoxFuture<'static, ()>>;

impl pages::Dropping for Dropping {
    fn is_over(&self) -> bool {
        self.clone().now_or_never().is_some()
    }
}

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Coherence(Arc<Inner>);

struct Inner {
    kernel: Box<dyn Kernel>,
    pages: Mutex<Pages<Dropping>>,
    names: Mutex<Names>,
    drained: Notify,
}

/// While it exists, the file gets no new pages.
pub struct Drain(Coherence, Gfid);

impl Drop for Drain {
    fn drop(&mut self) {
        let Self(Coherence(inner), gfid) = self;
        inner.pages.lock().end_drain(*gfid);
        inner.drained.notify_waiters();
    }
}

impl Coherence {
    pub fn new(kernel: impl Kernel + 'static) -> Self {
        let kernel = Box::new(kernel);
        Self(Arc::new(Inner { kernel, pages: Mutex::default(), names: Mutex::default(), drained: Notify::new() }))
    }

    /// Applies one of the rules for names, now.
    pub fn with_names<T>(&self, rule: impl FnOnce(&mut Names, Instant) -> T) -> T {
        let mut names = self.0.names.lock();
        rule(&mut names, Instant::now())
    }

    /// Reads and path walks check the attributes first, so those get no life while pages or names may be out of date.
    pub fn may_keep_attributes(&self, gfid: Gfid) -> bool {
        self.dropping(gfid).is_none() && self.with_names(|names, now| names.doubted_until(gfid, now)).is_none()
    }

    /// Waits until the kernel has no name of this directory that may be out of date.
    pub async fn await_true_names(&self, directory: Gfid) {
        let until = self.with_names(|names, now| names.doubted_until(directory, now));
        OptionFuture::from(until.map(sleep_until)).await;
    }

    /// Waits until the kernel has no page of this file from a lease that has ended.
    pub async fn await_true_pages(&self, gfid: Gfid) {
        OptionFuture::from(self.dropping(gfid)).await;
    }

    /// Says whether the kernel may keep the pages that it has.
    pub fn open(&self, gfid: Gfid, access: OpenedFor) -> bool {
        self.0.pages.lock().open(gfid, access)
    }

    pub fn close(&self, gfid: Gfid, access: OpenedFor) {
        self.0.pages.lock().close(gfid, access);
    }

    /// Waits until the kernel may have these pages.
    pub async fn admit(&self, gfid: Gfid, range: Range<u64>) -> ReadUnder {
        let mut held = Held::Briefly;
        loop {
            let drained = self.0.drained.notified();
            if let Some(lease) = self.0.pages.lock().admit(gfid, &range, held) {
                return lease;
            }
            held = if timeout(HOLD, drained).await.is_ok() { Held::Briefly } else { Held::TooLong };
        }
    }

    /// Takes note that a write has left pages behind.
    pub fn note_written(&self, gfid: Gfid) {
        self.0.pages.lock().note_written(gfid);
    }

    /// Whether the kernel is being made to write pages back, which it does one by one.
    pub fn is_emptying(&self, gfid: Gfid) -> bool {
        let is_draining = self.0.pages.lock().is_draining(gfid);
        is_draining || self.dropping(gfid).is_some()
    }

    /// For a write that passes the page cache by.
    pub async fn clear_for(&self, gfid: Gfid, write: Range<u64>) -> Option<Drain> {
        let range = self.0.pages.lock().in_the_way_of(gfid, &write)?;
        Some(self.empty(gfid, range).await)
    }

    /// Until it ends, the kernel may have pages that are out of date.
    fn dropping(&self, gfid: Gfid) -> Option<Dropping> {
        self.0.pages.lock().dropping(gfid).cloned()
    }

    async fn empty(&self, gfid: Gfid, range: Range<u64>) -> Drain {
        loop {
            let drained = self.0.drained.notified();
            if self.0.pages.lock().begin_drain(gfid, &range) {
                break;
            }
            drained.await;
        }
        let drain = Drain(self.clone(), gfid);
        let next = || self.0.pages.lock().next_to_drop(gfid);
        while let Some(range) = next() {
            self.0.kernel.invalidate(vec![gfid], Some(range)).await;
            self.0.pages.lock().note_dropped(gfid);
        }
        drain
    }
}

impl Cache for Coherence {
    fn forget(&self, gfids: Vec<Gfid>) -> BoxFuture<'_, ()> {
        for gfid in &gfids {
            self.with_names(|names, now| names.note_changed(*gfid, now));
        }
        self.0.kernel.invalidate(gfids, None)
    }

    fn drain(&self, gfid: Gfid) -> BoxFuture<'_, Box<dyn Send>> {
        self.empty(gfid, ALL).map(|drain| Box::new(drain) as _).boxed()
    }

    fn lapse(&self, gfid: Gfid) {
        self.0.pages.lock().lapse(gfid, || self.0.kernel.invalidate(vec![gfid], Some(ALL)).shared());
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::{mpsc, oneshot};

    use super::*;

    const FILE: Gfid = Gfid::ROOT;

    /// What to drop, and where to say that it has been dropped.
    type Told = (Option<Range<u64>>, oneshot::Sender<()>);

    impl Kernel for mpsc::UnboundedSender<Told> {
        fn invalidate(&self, _: Vec<Gfid>, range: Option<Range<u64>>) -> BoxFuture<'static, ()> {
            let (done, is_done) = oneshot::channel();
            self.send((range, done)).unwrap();
            is_done.map(drop).boxed()
        }
    }

    fn with_pages() -> (Coherence, mpsc::UnboundedReceiver<Told>) {
        let (kernel, told) = mpsc::unbounded_channel();
        let coherence = Coherence::new(kernel);
        coherence.open(FILE, OpenedFor::Reading);
        coherence.admit(FILE, 0..10).now_or_never().unwrap();
        (coherence, told)
    }

    #[test]
    fn attributes_are_withheld_until_the_pages_of_an_ended_lease_have_gone() {
        let (coherence, mut told) = with_pages();
        assert!(coherence.may_keep_attributes(FILE));
        coherence.lapse(FILE);
        let (range, done) = told.try_recv().unwrap();
        assert_eq!(range, Some(ALL));
        assert!(!coherence.may_keep_attributes(FILE) && coherence.is_emptying(FILE));
        assert_eq!(coherence.await_true_pages(FILE).now_or_never(), None);
        drop(done);
        assert!(coherence.may_keep_attributes(FILE) && !coherence.is_emptying(FILE));
    }

    #[tokio::test(start_paused = true)]
    async fn a_drain_waits_for_the_kernel_and_admits_no_page_until_it_is_let_go() {
        let (coherence, mut told) = with_pages();
        let mut draining = coherence.drain(FILE);
        assert!((&mut draining).now_or_never().is_none());
        drop(told.try_recv().unwrap());
        let drain = draining.await;
        assert!(timeout(10 * HOLD, coherence.admit(FILE, 0..10)).await.is_err());
        drop(drain);
        assert_eq!(coherence.admit(FILE, 0..10).now_or_never(), Some(ReadUnder::AnyLease));
    }

    #[tokio::test(start_paused = true)]
    async fn a_changed_directory_has_no_attributes_until_its_names_have_run_out() {
        let (coherence, _told) = with_pages();
        let lent = Instant::now();
        assert!(coherence.with_names(|names, now| names.lend(FILE, now)));
        drop(coherence.forget(vec![FILE]));
        assert!(!coherence.may_keep_attributes(FILE));
        coherence.await_true_names(FILE).await;
        assert!(lent.elapsed() >= names::SPAN && coherence.may_keep_attributes(FILE));
    }
}
