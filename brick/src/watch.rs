//! Watches a brick's folder for what others do to it. Appends raise no event.

use std::path::Path;
use std::sync::Weak;

use notify::event::AccessKind;
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use shardvol_format::ShardId;
use tokio::sync::mpsc;

use crate::Brick;

/// With more events than this waiting, all open pieces are checked in their place.
const MAX_WAITING: usize = 16_384;

pub(crate) fn watch(path: &Path, brick: Weak<Brick>) -> notify::Result<RecommendedWatcher> {
    let (sender, receiver) = mpsc::channel(MAX_WAITING);
    let kinds = EventKindMask::REMOVE | EventKindMask::MODIFY_NAME | EventKindMask::ACCESS_CLOSE;
    let pass_on = move |event: notify::Result<Event>| drop(sender.try_send(event.ok()));
    let mut watcher = RecommendedWatcher::new(pass_on, Config::default().with_event_kinds(kinds))?;
    watcher.watch(path, RecursiveMode::Recursive)?;
    tokio::spawn(follow(receiver, brick));
    Ok(watcher)
}

async fn follow(mut events: mpsc::Receiver<Option<Event>>, brick: Weak<Brick>) {
    while let Some(event) = events.recv().await {
        let Some(brick) = brick.upgrade() else { return };
        let Some(event) = event.filter(|event| !event.need_rescan() && events.len() < MAX_WAITING - 1) else {
            while events.try_recv().is_ok() {}
            brick.recheck_all().await;
            continue;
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
    }
}
