//! Keeps the kernel's caches of attributes and pages true.
//!
//! Pages are valid only under the file's lease. Those of a file that is open for writing are read
//! under the write lease, since a mapping may change them and write them back whole.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use shardvol_format::Gfid;
use shardvol_shard::internal::Cache;
use tokio::sync::Notify;

use crate::inodes::Numbering;
use crate::names::Names;

const ALL: Range<u64> = 0..u64::MAX;
/// How long a read is held for a drain to end. A busy mapping faults again at once, and would
/// otherwise keep the drain going for ever.
const HOLD: Duration = Duration::from_millis(20);
/// The largest page of Linux.
const PAGE: u64 = 64 << 10;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Pages(Arc<Inner>);

struct Inner {
    numbering: Numbering,
    notifier: OnceLock<Notifier>,
    files: Mutex<HashMap<Gfid, Cached>>,
    drained: Notify,
    names: Names,
}

/// An open file.
#[derive(Default)]
struct Cached {
    opens: usize,
    writers: usize,
    has_pages: bool,
    /// The dropping of its pages at the last end of a lease.
    dropping: Option<Shared<BoxFuture<'static, ()>>>,
    /// While its lease is being given back: the ranges that may still have pages.
    draining: Option<VecDeque<Range<u64>>>,
}

/// While it exists, the file gets no new pages.
pub struct Drain(Pages, Gfid);

impl Drop for Drain {
    fn drop(&mut self) {
        self.0.with(self.1, |file| file.draining = None);
        self.0.0.drained.notify_waiters();
    }
}

impl Pages {
    pub fn new(numbering: Numbering) -> Self {
        Self(Arc::new(Inner {
            numbering,
            notifier: OnceLock::new(),
            files: Mutex::default(),
            drained: Notify::new(),
            names: Names::default(),
        }))
    }

    pub fn names(&self) -> &Names {
        &self.0.names
    }

    pub fn connect(&self, notifier: Notifier) {
        let _once = self.0.notifier.set(notifier);
    }

    fn with<T>(&self, gfid: Gfid, work: impl FnOnce(&mut Cached) -> T) -> Option<T> {
        self.0.files.lock().get_mut(&gfid).map(work)
    }

    /// Says whether the kernel may keep the pages that it has.
    pub fn open(&self, gfid: Gfid, writes: bool) -> bool {
        let mut files = self.0.files.lock();
        let file = files.entry(gfid).or_default();
        let may_keep = file.has_pages && (file.writers > 0 || !writes);
        (file.opens, file.writers) = (file.opens + 1, file.writers + usize::from(writes));
        may_keep
    }

    pub fn close(&self, gfid: Gfid, writes: bool) {
        let mut files = self.0.files.lock();
        let Some(file) = files.get_mut(&gfid) else { return };
        (file.opens, file.writers) = (file.opens - 1, file.writers - usize::from(writes));
        if file.opens == 0 {
            files.remove(&gfid);
        }
    }

    /// Waits until the kernel may have these pages. Says whether a mapping could change them.
    ///
    /// The kernel keeps them locked meanwhile. So a read that a drain seems to wait for goes ahead, and
    /// its pages are dropped afterwards.
    pub async fn admit(&self, gfid: Gfid, range: Range<u64>) -> bool {
        let mut is_overdue = false;
        loop {
            let admit = |file: &mut Cached| {
                if let Some(ranges) = &mut file.draining {
                    ranges.iter().find(|other| is_overdue && other.start < range.end && range.start < other.end)?;
                    ranges.push_back(range.clone());
                }
                file.has_pages = true;
                Some(file.writers > 0)
            };
            let drained = self.0.drained.notified();
            match self.with(gfid, admit) {
                Some(None) => is_overdue = tokio::time::timeout(HOLD, drained).await.is_err(),
                admitted => return admitted.flatten().unwrap_or(false),
            }
        }
    }

    /// Takes note that a write has left pages behind.
    pub fn note_written(&self, gfid: Gfid) {
        self.with(gfid, |file| file.has_pages = true);
    }

    /// Until it ends, the kernel may have pages that are out of date.
    pub fn dropping(&self, gfid: Gfid) -> Option<Shared<BoxFuture<'static, ()>>> {
        self.with(gfid, |file| file.dropping.clone().filter(|dropping| dropping.clone().now_or_never().is_none()))?
    }

    /// Whether the kernel is being made to write pages back, which it does one by one.
    pub fn is_emptying(&self, gfid: Gfid) -> bool {
        self.with(gfid, |file| file.draining.is_some()) == Some(true) || self.dropping(gfid).is_some()
    }

    /// Drops these inodes' attributes, and their pages in `range`. That can wait for a request, so it
    /// takes a thread of its own.
    fn invalidate(&self, gfids: Vec<Gfid>, range: Option<Range<u64>>) -> impl Future<Output = ()> + use<> {
        let numbers: Vec<INodeNo> = gfids.into_iter().map(|gfid| self.0.numbering.of(gfid)).collect();
        let (offset, length) =
            range.map_or((-1, 0), |range| (range.start as i64, i64::try_from(range.end - range.start).unwrap_or(0)));
        let notifier = self.0.notifier.get().cloned();
        let tell = move || {
            notifier
                .map(|notifier| numbers.iter().for_each(|number| drop(notifier.inval_inode(*number, offset, length))))
        };
        tokio::task::spawn_blocking(tell).map(drop)
    }

    /// For a write that passes the page cache by. A mapping could otherwise read a page just before the
    /// write, and later write it back whole.
    pub async fn clear_for(&self, gfid: Gfid, range: Range<u64>) -> Option<Drain> {
        self.with(gfid, |file| file.has_pages || file.draining.is_some())?.then_some(())?;
        Some(
            self.empty(gfid, range.start / PAGE * PAGE..range.end.checked_next_multiple_of(PAGE).unwrap_or(u64::MAX))
                .await,
        )
    }

    async fn empty(&self, gfid: Gfid, range: Range<u64>) -> Drain {
        loop {
            let drained = self.0.drained.notified();
            let begin = |file: &mut Cached| {
                file.draining
                    .is_none()
                    .then(|| file.draining = Some(VecDeque::from_iter(file.has_pages.then_some(range.clone()))))
            };
            if self.with(gfid, begin) != Some(None) {
                break;
            }
            drained.await;
        }
        let drain = Drain(self.clone(), gfid);
        while let Some(range) = self.with(gfid, |file| file.draining.as_ref()?.front().cloned()).flatten() {
            self.invalidate(vec![gfid], Some(range)).await;
            self.with(gfid, |file| file.draining.as_mut().and_then(VecDeque::pop_front));
        }
        drain
    }
}

impl Cache for Pages {
    fn forget(&self, gfids: Vec<Gfid>) -> BoxFuture<'_, ()> {
        gfids.iter().for_each(|gfid| self.0.names.note_changed(*gfid));
        self.invalidate(gfids, None).boxed()
    }

    fn drain(&self, gfid: Gfid) -> BoxFuture<'_, Box<dyn Send>> {
        self.empty(gfid, ALL).map(|drain| Box::new(drain) as _).boxed()
    }

    fn lapse(&self, gfid: Gfid) {
        self.with(gfid, |file| {
            if std::mem::take(&mut file.has_pages) {
                file.dropping = Some(self.invalidate(vec![gfid], Some(ALL)).boxed().shared());
            }
        });
    }
}
