//! The write path: write-behind, multi-write, and commit to a quorum.
//!
//! Each record leaves the client once, to one brick, which passes it down a chain to the others.
//! The client keeps it until it is committed, and can so make up for any that was lost.

mod base;
mod copies;
mod outbox;
mod plan;
mod queue;
mod tasks;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use shardvol_crypt::Codec;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::{Closed, Opened};
use shardvol_format::options::Options;
use shardvol_format::{Allocation, BLOCK, BrickId, Extent, Generation};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use self::outbox::Outbox;
use self::queue::Queue;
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

    fn start(&self, opened: Opened, allocation: Allocation) -> Stream {
        let (tasks, served) = &mut *self.tasks.lock();
        for brick in opened.bricks.iter().filter(|brick| served.insert(**brick)) {
            tasks.spawn(self.shared.clone().keep_committing(*brick));
            tasks.spawn(self.shared.clone().keep_mending(*brick));
            tasks.spawn(self.shared.clone().keep_surveying(*brick));
        }
        let key = opened.generation;
        self.shared.queue.lock().insert(Outbox::new(opened));
        self.shared.work.notify_waiters();
        Stream { shared: self.shared.clone(), key, allocation: Mutex::new(allocation) }
    }

    /// Cuts bytes from block `first` on into checksummed extents of the size that is sent.
    pub fn extents(&self, codec: &Codec, first: u32, data: &[u8]) -> Vec<Extent> {
        let size = self.shared.replicas.options().multi_write.block as usize;
        data.chunks(size).zip((first..).step_by(size / BLOCK)).map(|(data, first)| codec.encode(first, data)).collect()
    }

    /// The bricks that may have no room for another shard of this size, with all that is queued.
    pub fn crowded(&self, shard_size: u64) -> Vec<BrickId> {
        let queued = self.shared.queue.lock().load.held;
        self.shared.replicas.with_less_room_than(queued + 2 * shard_size)
    }

    /// Waits until the queue has room for more. A writer calls it before it pushes.
    pub async fn room(&self) -> Outcome {
        let Options { write_buffer, write_window, .. } = self.shared.replicas.options();
        self.shared
            .until(|queue| (queue.load.held < write_buffer && queue.load.unconfirmed <= write_window).then_some(Ok(())))
            .await
    }

    /// Waits until bricks have confirmed all but a window's worth. A writer calls it after it pushes.
    /// A write that is queued has taken effect, so a time-out is left for the next call to report.
    pub async fn window(&self) {
        let limit = self.shared.replicas.options().write_window;
        let _in_time_or_not = self.shared.until(|queue| (queue.load.unconfirmed <= limit).then_some(Ok(()))).await;
    }
}

/// One generation of one shard. Dropping it forgets the records that are still queued.
pub struct Stream {
    shared: Arc<Shared>,
    key: Generation,
    /// As of the last record.
    allocation: Mutex<Allocation>,
}

impl Stream {
    pub fn generation(&self) -> Generation {
        self.key
    }

    pub fn allocation(&self) -> MutexGuard<'_, Allocation> {
        self.allocation.lock()
    }

    fn change<T>(&self, change: impl FnOnce(&mut Outbox) -> T) -> T {
        self.shared.queue.lock().change(self.key, change).expect("an outbox lasts as long as its stream")
    }

    /// Queues records of a write that reaches byte `end` of the shard. Returns the last one's number.
    pub fn push(&self, extents: impl IntoIterator<Item = Extent>, end: u32) -> u64 {
        let options = self.shared.replicas.options();
        let merge = if options.flush_behind { options.multi_write.block } else { 0 };
        let last = self.change(|outbox| {
            for extent in extents {
                self.allocation().set(extent.range(), !extent.bytes().is_empty());
                let reach = extent.range().end.saturating_mul(BLOCK as u32);
                outbox.push(extent, end.min(reach), merge);
            }
            outbox.last()
        });
        let mut queue = self.shared.queue.lock();
        // One half of the queue is committed while the other fills.
        if queue.load.unwanted >= options.write_buffer / 2 {
            queue.change_unsettled(|outbox| outbox.wanted = outbox.last());
            self.shared.work.notify_waiters();
        }
        self.shared.pushed.notify_one();
        last
    }

    /// Keeps later writes out of the records so far, whose numbers are about to be used.
    pub fn seal(&self) {
        self.change(|outbox| outbox.sealed = outbox.last());
    }

    /// Waits until enough bricks hold a record, though perhaps not durably.
    pub async fn confirm(&self, sequence: u64) -> Outcome {
        self.reach(sequence, |outbox| outbox.confirmed).await
    }

    async fn reach(&self, sequence: u64, mark: fn(&Outbox) -> u64) -> Outcome {
        let outcome =
            |outbox: &Outbox| if mark(outbox) >= sequence { Some(Ok(())) } else { outbox.failure.clone().map(Err) };
        self.shared.until(|queue| outcome(queue.get(self.key)?)).await
    }

    /// Starts committing up to a record, so that several shards can do so together.
    pub fn start_commit(&self, sequence: u64) {
        self.change(|outbox| outbox.wanted = outbox.wanted.max(sequence));
        self.shared.pushed.notify_one();
        self.shared.work.notify_waiters();
    }

    /// Waits until a quorum has committed up to a record. After a time-out, it is still tried.
    pub async fn commit(&self, sequence: u64) -> Outcome {
        self.start_commit(sequence);
        self.reach(sequence, |outbox| outbox.durable).await
    }

    /// Commits everything, and says which replicas lack it.
    pub async fn finish(&self) -> Outcome<Closed> {
        let volume = self.shared.replicas.volume();
        let given_up = volume.retired.iter().filter(|it| it.is_given_up).map(|it| it.brick.id).collect();
        // No quorum will come, so recovery must make do with the bricks that are left.
        self.change(|outbox| {
            if !outbox.has_quorum(&given_up) {
                outbox.refuse(BrickError::Offline);
            }
        });
        self.commit(self.change(|outbox| outbox.last())).await?;
        let drained = self.shared.until(|queue| {
            queue.get(self.key).filter(|outbox| outbox.is_drained() || outbox.failure.is_some()).map(|_| Ok(()))
        });
        let _all_or_most = timeout(STRAGGLER_PATIENCE, drained).await;
        let blocks = self.allocation().count();
        Ok(self.change(|outbox| outbox.closed(blocks)))
    }

    /// Waits until most of the shard's bricks are up. A writer calls it before it pushes.
    pub async fn ready(&self) -> Outcome {
        let outcome = |queue: &Queue| {
            let outbox = queue.get(self.key)?;
            outbox.failure.clone().map(Err).or(outbox.has_quorum(&queue.down).then_some(Ok(())))
        };
        self.shared.until(outcome).await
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
