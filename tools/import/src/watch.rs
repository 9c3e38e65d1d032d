//! Follows the source until the cut-over. Events only say where to look, so a lost one costs time and nothing else.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;
use shardvol_task::blocking;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::error::{ImportError, Outcome};
use crate::pass::Scope;
use crate::{Import, Notice, Phase};

/// With more changed paths than this, the whole tree is scanned.
const MAX_CHANGES: usize = 100_000;
/// Lets the events of one change arrive together.
const GATHERING: Duration = Duration::from_millis(200);
/// The source rests for as long as the last pass took, up to this.
const MAX_REST: Duration = Duration::from_secs(30);
/// How long FUSE mounts keep attributes by default.
const CACHE_LIFE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Changes {
    scope: Mutex<Scope>,
    arrived: Notify,
}

impl Changes {
    fn note(&self, root: &Path, event: notify::Result<Event>) {
        let mut scope = self.scope.lock();
        match event {
            Ok(event) if !event.need_rescan() && scope.changed.len() < MAX_CHANGES => {
                scope
                    .changed
                    .extend(event.paths.iter().flat_map(|path| path.strip_prefix(root)).map(Path::to_path_buf));
            }
            _ => scope.is_whole = true,
        }
        self.arrived.notify_one();
    }

    fn is_empty(&self) -> bool {
        let scope = self.scope.lock();
        scope.changed.is_empty() && !scope.is_whole
    }

    fn take(&self) -> Scope {
        std::mem::take(&mut *self.scope.lock())
    }

    async fn wait(&self) {
        while self.is_empty() {
            self.arrived.notified().await;
        }
    }
}

impl Import {
    /// Makes passes until the cut-over, and then a last one. The whole tree is scanned each `rescan`, for changes that
    /// other machines have made.
    pub async fn follow(&self, rescan: Duration) -> Outcome {
        let (changes, mut phase) = (Arc::new(Changes::default()), self.phase.subscribe());
        let mut watcher = self.watch(&changes).await?;
        let mut began = Instant::now();
        self.pass(&Scope::whole()).await?;
        (self.tell)(Notice::Watching);
        let mut scanned = Instant::now();
        loop {
            let rest = async {
                sleep(began.elapsed().min(MAX_REST)).await;
                let _a_scan_is_due = timeout(rescan.saturating_sub(scanned.elapsed()), changes.wait()).await;
                sleep(GATHERING).await;
            };
            tokio::select! {
                biased;
                _ = phase.wait_for(|phase| *phase != Phase::Copying) => break,
                () = rest => began = Instant::now(),
            }
            let mut scope = changes.take();
            if scope.is_whole {
                (self.tell)(Notice::Overflowed);
                // The directories that were made meanwhile are not watched.
                drop(watcher);
                watcher = self.watch(&changes).await?;
            }
            scope.is_whole |= scanned.elapsed() >= rescan;
            self.pass(&scope).await?;
            if scope.is_whole {
                scanned = Instant::now();
            }
        }
        sleep(CACHE_LIFE).await;
        self.pass(&Scope { is_whole: true, is_last: true, ..changes.take() }).await?;
        if changes.is_empty() { Ok(()) } else { Err(ImportError::StillChanging) }
    }

    async fn watch(&self, changes: &Arc<Changes>) -> Outcome<Option<RecommendedWatcher>> {
        let (root, changes) = (self.tree.root.clone(), changes.clone());
        // Stores into a mapping raise no event before the file is closed.
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let (config, watched) = (Config::default().with_event_kinds(kinds).with_follow_symlinks(false), root.clone());
        let start = move || {
            Outcome::Ok(match RecommendedWatcher::new(move |event| changes.note(&root, event), config) {
                Ok(mut watcher) => (watcher.watch(&watched, RecursiveMode::Recursive).err(), Some(watcher)),
                Err(error) => (Some(error), None),
            })
        };
        let (failure, watcher) = blocking(start).await?;
        if let Some(error) = failure {
            (self.tell)(Notice::Unwatched(&error));
        }
        Ok(watcher)
    }
}
