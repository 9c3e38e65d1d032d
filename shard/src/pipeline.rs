//! The write path: write-behind, multi-write, and commit to a quorum.
//!
//! Each record leaves the client once, to one brick, which passes it down a chain to the others.
//! The client keeps it until it is committed, and can so make up for any that was lost.

mod outbox;
mod queue;
mod tasks;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use shardvol_wire::catalog::{Closed, Opened};
use shardvol_wire::{BLOCK, BrickId, Extent, Generation};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use self::outbox::Outbox;
use self::queue::{BLOCK_BYTES, Queue};
use crate::error::{ClientError, Outcome};
use crate::replicas::{Replicas, Source};

/// How long closing waits for the last replica, to spare it a heal.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(1);

/// Its tasks end when it is dropped.
pub struct Pipeline {
    shared: Arc<Shared>,
    tasks: Mutex<(JoinSet<()>, BTreeSet<BrickId>)>,
}

struct Shared {
    replicas: Arc<Replicas>,
    queue: Mutex<Queue>,
    /// Wakes the task that deals blocks.
    pushed: Notify,
    /// Wakes the bricks' tasks.
    work: Notify,
    /// Wakes those who wait for room or for a commit.
    progress: Notify,
}

impl Shared {
    fn wake_all(&self) {
        self.work.notify_waiters();
        self.progress.notify_waiters();
    }

    /// Waits until `ready` has an answer, for at most `network.ping-timeout`.
    async fn until<T>(&self, ready: impl Fn(&Queue) -> Option<Outcome<T>>) -> Outcome<T> {
        let patience = self.replicas.options().ping_timeout;
        let deadline = Instant::now() + patience;
        loop {
            let progress = self.progress.notified();
            if let Some(answer) = ready(&self.queue.lock()) {
                return answer;
            }
            timeout_at(deadline, progress).await.map_err(|_| ClientError::NoQuorum { seconds: patience.as_secs() })?;
        }
    }
}

impl Pipeline {
    pub fn new(replicas: Arc<Replicas>) -> Self {
        let (queue, pushed, work, progress) = Default::default();
        let (shared, mut tasks) = (Arc::new(Shared { replicas, queue, pushed, work, progress }), JoinSet::new());
        tasks.spawn(shared.clone().deal());
        tasks.spawn(shared.clone().keep_time());
        Self { shared, tasks: Mutex::new((tasks, BTreeSet::new())) }
    }

    pub fn replicas(&self) -> &Arc<Replicas> {
        &self.shared.replicas
    }

    pub fn open(&self, opened: Opened) -> Stream {
        let (tasks, served) = &mut *self.tasks.lock();
        for brick in opened.bricks.iter().filter(|brick| served.insert(**brick)) {
            tasks.spawn(self.shared.clone().keep_committing(*brick));
            tasks.spawn(self.shared.clone().keep_mending(*brick));
        }
        let key = opened.generation;
        self.shared.queue.lock().insert(Outbox::new(opened));
        self.shared.work.notify_waiters();
        Stream { shared: self.shared.clone(), key }
    }

    /// Waits until the queue has room for more. A writer calls it before it pushes.
    pub async fn room(&self) -> Outcome {
        let limit = self.shared.replicas.options().write_buffer;
        self.shared.until(|queue| (queue.load.held < limit).then_some(Ok(()))).await
    }

    /// Waits until bricks have confirmed all but a window's worth. A writer calls it after it pushes.
    pub async fn window(&self) -> Outcome {
        let limit = self.shared.replicas.options().write_window;
        self.shared.until(|queue| (queue.load.unconfirmed <= limit).then_some(Ok(()))).await
    }
}

/// One generation of one shard. Dropping it forgets the records that are still queued.
pub struct Stream {
    shared: Arc<Shared>,
    key: Generation,
}

impl Stream {
    pub fn generation(&self) -> Generation {
        self.key
    }

    /// Cuts bytes from block `first` on into checksummed extents of the size that is sent.
    pub fn extents(first: u32, data: &[u8]) -> impl Iterator<Item = Extent> {
        let firsts = (first..).step_by(BLOCK_BYTES as usize / BLOCK);
        data.chunks(BLOCK_BYTES as usize).zip(firsts).map(|(data, first)| Extent::data(first, data))
    }

    fn change<T>(&self, change: impl FnOnce(&mut Outbox) -> T) -> T {
        self.shared.queue.lock().change(self.key, change).expect("an outbox lasts as long as its stream")
    }

    /// Queues records of a write that reaches byte `end` of the shard. Returns the last one's number.
    pub fn push(&self, extents: impl IntoIterator<Item = Extent>, end: u32) -> u64 {
        let last = self.change(|outbox| {
            for extent in extents {
                let reach = extent.range().end.saturating_mul(BLOCK as u32);
                outbox.push(extent, end.min(reach));
            }
            outbox.last()
        });
        let mut queue = self.shared.queue.lock();
        // One half of the queue is committed while the other fills.
        if queue.load.unwanted >= self.shared.replicas.options().write_buffer / 2 {
            queue.change_unsettled(|outbox| outbox.wanted = outbox.last());
            self.shared.work.notify_waiters();
        }
        self.shared.pushed.notify_one();
        last
    }

    /// Starts committing up to a record, so that several shards can do so together.
    pub fn start_commit(&self, sequence: u64) {
        self.change(|outbox| outbox.wanted = outbox.wanted.max(sequence));
        self.shared.work.notify_waiters();
    }

    /// Waits until a quorum has committed up to a record. After a time-out, it is still tried.
    pub async fn commit(&self, sequence: u64) -> Outcome {
        self.start_commit(sequence);
        let outcome =
            |outbox: &Outbox| if outbox.durable >= sequence { Some(Ok(())) } else { outbox.failure.clone().map(Err) };
        self.shared.until(|queue| outcome(queue.get(self.key)?)).await
    }

    /// Commits everything, and says which replicas lack it.
    pub async fn finish(&self) -> Outcome<Closed> {
        self.commit(self.change(|outbox| outbox.last())).await?;
        let drained = self.shared.until(|queue| {
            queue.get(self.key).filter(|outbox| outbox.is_drained() || outbox.failure.is_some()).map(|_| Ok(()))
        });
        let _all_or_most = timeout(STRAGGLER_PATIENCE, drained).await;
        Ok(self.change(|outbox| outbox.closed()))
    }

    pub fn failure(&self) -> Option<ClientError> {
        self.shared.queue.lock().get(self.key)?.failure.clone()
    }

    /// Stops sending, and fails every commit that is not done.
    pub fn fail(&self, error: ClientError) {
        self.change(|outbox| outbox.fail(error));
        self.shared.progress.notify_waiters();
    }

    /// Where to read `blocks`, and the queued extents to lay over them.
    pub fn view(&self, blocks: &Range<u32>) -> (Source, Vec<Extent>) {
        self.change(|outbox| (outbox.source(), outbox.overlay(blocks)))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.queue.lock().remove(self.key);
        self.shared.progress.notify_waiters();
    }
}
