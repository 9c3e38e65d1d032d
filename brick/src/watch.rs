//! Watches a brick's folder for what others do to it. Appends raise no event.

use std::path::Path;
use std::sync::{Arc, Weak};

use notify::event::AccessKind;
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use shardvol_format::{BrickId, ShardId};
use shardvol_task::{Job, Jobs, Next, Progress, Scope};
use tokio::sync::mpsc;

use crate::Brick;

/// With more events than this waiting, all open pieces are checked in their place.
const MAX_WAITING: usize = 16_384;

pub(crate) fn watch(path: &Path, brick: &Arc<Brick>, jobs: &Jobs) -> notify::Result<RecommendedWatcher> {
    let (sender, events) = mpsc::channel(MAX_WAITING);
    let kinds = EventKindMask::REMOVE | EventKindMask::MODIFY_NAME | EventKindMask::ACCESS_CLOSE;
    let pass_on = move |event: notify::Result<Event>| drop(sender.try_send(event.ok()));
    let mut watcher = RecommendedWatcher::new(pass_on, Config::default().with_event_kinds(kinds))?;
    watcher.watch(path, RecursiveMode::Recursive)?;
    tokio::spawn(jobs.run(FolderWatch { id: brick.id(), brick: Arc::downgrade(brick), events, received: None }));
    Ok(watcher)
}

/// A unit deals with one event. It ends when the brick is closed.
struct FolderWatch {
    id: BrickId,
    brick: Weak<Brick>,
    /// An empty one stands for an error of the watcher, which may have missed anything.
    events: mpsc::Receiver<Option<Event>>,
    received: Option<Event>,
}

impl Job for FolderWatch {
    const NAME: &'static str = "folder-watch";
    type End = ();

    fn scope(&self) -> Scope {
        Scope::Brick(self.id)
    }

    fn first(&self) -> Next<()> {
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<()> {
        let Some(event) = self.events.recv().await else { return Next::End(()) };
        self.received = event;
        Next::AtOnce
    }

    async fn work(&mut self, _: &Progress) -> Next<()> {
        let Some(brick) = self.brick.upgrade() else { return Next::End(()) };
        let has_missed_none = |event: &Event| !event.need_rescan() && self.events.len() < MAX_WAITING - 1;
        let Some(event) = self.received.take().filter(has_missed_none) else {
            while self.events.try_recv().is_ok() {}
            brick.recheck_all().await;
            return Next::OnEvent;
        };
        // The brick itself closes a piece when it drops it from its cache, and must not load it again.
        let is_close = matches!(event.kind, EventKind::Access(AccessKind::Close(_)));
        for name in event.paths.iter().filter_map(|path| path.file_name()?.to_str()) {
            match ShardId::parse(name) {
                Some(shard) if !is_close || brick.is_open_or_suspect(shard).await => brick.recheck(shard).await,
                // A whole bucket has been moved or removed.
                None if name.len() == 2 => brick.recheck_all().await,
                None if !is_close => drop(brick.space().await),
                _ => {}
            }
        }
        Next::OnEvent
    }
}
