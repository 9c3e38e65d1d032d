//! The tasks that move the queue: one deals blocks to the bricks, and two for each brick make up
//! for whatever that leaves out. So a lost block or a broken chain needs no handling of its own.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use shardvol_wire::brick::{Append, BrickError, Commit, Run};
use shardvol_wire::{BrickId, Generation};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::Shared;

/// How long a write stays uncommitted when nobody asks for a commit.
const TICK: Duration = Duration::from_secs(1);
/// How long a brick is left alone after a try that brought nothing.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const RESEND_BYTES: u64 = 1 << 20;
const SHARDS_PER_COMMIT: usize = 1024;

fn last_of(run: &Run) -> u64 {
    run.after.sequence_in(run.generation) + run.records.len() as u64
}

impl Shared {
    pub(super) async fn deal(self: Arc<Self>) {
        let mut on_their_way = FuturesUnordered::new();
        loop {
            let pushed = self.pushed.notified();
            while let Some(block) = self.next_block(on_their_way.len()) {
                on_their_way.push(self.send(block));
            }
            tokio::select! {
                biased;
                Some(()) = on_their_way.next() => {}
                () = pushed => {}
            }
        }
    }

    fn next_block(&self, on_their_way: usize) -> Option<Append> {
        self.queue.lock().next_block(on_their_way)
    }

    async fn send(&self, block: Append) {
        let results = self.replicas.call(block.brick, &block).await;
        let mut queue = self.queue.lock();
        for (at, run) in block.runs.iter().enumerate() {
            let (last, is_held) =
                (last_of(run), results.as_ref().is_ok_and(|results| results.get(at) == Some(&Ok(()))));
            queue.change(run.generation, |outbox| {
                if is_held {
                    outbox.confirmed = outbox.confirmed.max(last);
                } else {
                    outbox.missed(last, &[]);
                    outbox.wanted = outbox.wanted.max(last);
                    self.work.notify_waiters();
                }
            });
        }
        self.progress.notify_waiters();
    }

    /// Asks for commits now and then, and follows which bricks are down.
    pub(super) async fn keep_time(self: Arc<Self>) {
        let (mut ticks, mut down) = (interval(TICK), self.replicas.down.subscribe());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        down.mark_changed();
        loop {
            let is_tick = tokio::select! {
                biased;
                _ = down.changed() => false,
                _ = ticks.tick() => true,
            };
            let mut queue = self.queue.lock();
            queue.down = down.borrow_and_update().clone();
            let is_short_of_room = queue.load.held >= self.replicas.options().write_buffer;
            queue.change_unsettled(|outbox| {
                if is_tick {
                    outbox.tick(is_short_of_room)
                }
            });
            self.wake_all();
        }
    }

    /// Waits until `brick` is up and `find` has work for it.
    async fn work_for<T>(&self, brick: BrickId, find: impl Fn(&mut super::Queue) -> Option<T>) -> T {
        loop {
            let work = self.work.notified();
            if self.replicas.is_up(brick)
                && let Some(found) = find(&mut self.queue.lock())
            {
                return found;
            }
            work.await;
        }
    }

    /// Has one brick commit what is wanted, sending it first what it has missed.
    pub(super) async fn keep_committing(self: Arc<Self>, brick: BrickId) {
        loop {
            let jobs = self.work_for(brick, |queue| {
                let outboxes = queue.unsettled.iter().filter_map(|key| queue.get(*key));
                let jobs = outboxes
                    .filter_map(|outbox| Some((outbox.opened.shard, outbox.commit_for(brick)?, outbox.confirmed)));
                Some(jobs.take(SHARDS_PER_COMMIT).collect::<Vec<_>>()).filter(|jobs| !jobs.is_empty())
            });
            let (mut shards, mut confirmed, mut is_fruitless) = (Vec::new(), Vec::new(), false);
            for (shard, (version, missed), confirmed_before) in jobs.await {
                match self.resend(brick, version.generation, missed.start).await {
                    Ok(()) => {
                        shards.push((shard, version));
                        confirmed.push(confirmed_before);
                    }
                    Err(cause) => {
                        is_fruitless = true;
                        self.queue.lock().change(version.generation, |outbox| outbox.refused(brick, cause));
                    }
                }
            }
            let commit = Commit { brick, shards, wait: true };
            let results = self.replicas.call(brick, &commit).await;
            is_fruitless |= results.is_err();
            for (((_, version), confirmed), result) in
                commit.shards.iter().zip(confirmed).zip(results.unwrap_or_default())
            {
                is_fruitless |= result.is_err();
                self.queue.lock().change(version.generation, |outbox| match result {
                    Ok(held) => outbox.committed(brick, held, confirmed),
                    Err(cause) => outbox.refused(brick, cause),
                });
            }
            self.wake_all();
            if is_fruitless {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn resend(&self, brick: BrickId, key: Generation, mut after: u64) -> Result<(), BrickError> {
        loop {
            let run = self.queue.lock().get(key).and_then(|outbox| outbox.resend(brick, after, RESEND_BYTES));
            let Some(run) = run else { return Ok(()) };
            after = last_of(&run);
            let append = Append { brick, runs: vec![run], chain: Vec::new() };
            self.replicas.call(brick, &append).await?.into_iter().collect::<Result<(), _>>()?;
        }
    }

    /// Has one brick fetch from its peers the records that the queue no longer holds.
    pub(super) async fn keep_mending(self: Arc<Self>, brick: BrickId) {
        let mut last = Generation::default();
        loop {
            let job = self.work_for(brick, move |queue| {
                let (before, after): (Vec<_>, Vec<_>) = queue.unsettled.iter().partition(|key| **key <= last);
                let mut keys = after.into_iter().chain(before);
                keys.find_map(|key| Some((key, queue.change(key, |outbox| outbox.mend(brick))??)))
            });
            let (key, catch_up) = job.await;
            let outcome = self.replicas.call(brick, &catch_up).await;
            if let Err(error) = &outcome {
                tracing::info!(shard = %catch_up.shard, %error, "a replica cannot catch up yet");
                sleep(RETRY_PAUSE).await;
            }
            self.queue.lock().change(key, |outbox| outbox.mended(brick, outcome));
            self.wake_all();
            last = key;
        }
    }
}
