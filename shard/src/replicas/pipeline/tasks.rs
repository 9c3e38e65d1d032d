//! The tasks that move the queue: one deals blocks to the bricks, and two for each brick make up
//! for whatever that leaves out. So a lost block or a broken chain needs no handling of its own.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use shardvol_format::brick::{Append, Appended, BrickError, Commit, Run};
use shardvol_format::{BrickId, Duty, Generation, Relay};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::Shared;
use super::outbox::Outbox;
use super::plan::plan;
use super::queue::{Block, Queue};

/// How long a write stays uncommitted when nobody asks for a commit.
const TICK: Duration = Duration::from_secs(1);
/// How often the bricks of open shards are asked how they are.
const SURVEY_INTERVAL: Duration = Duration::from_secs(5);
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

    fn next_block(&self, on_their_way: usize) -> Option<Block> {
        self.queue.lock().next_block(on_their_way, self.replicas.options().multi_write.block)
    }

    /// Appends at one brick, and takes in what its answer says of that brick.
    async fn append(&self, append: &Append) -> Result<Appended, BrickError> {
        let (brick, reply) = (append.brick, self.replicas.call(append.brick, append).await?);
        self.replicas.note_receipt(brick, reply.receipt);
        let mut queue = self.queue.lock();
        self.note_boot(&mut queue, brick, reply.receipt.boot);
        for (run, result) in append.runs.iter().zip(&reply.results) {
            queue.change(run.generation, |outbox| {
                result.as_ref().map(|durable| outbox.note_durable(brick, *durable)).is_ok()
            });
        }
        Ok(reply)
    }

    fn note_boot(&self, queue: &mut Queue, brick: BrickId, boot: u64) {
        if queue.note_boot(brick, boot) {
            self.work.notify_waiters();
        }
    }

    async fn send(&self, Block { runs, replicas, mut receivers, turn, demand }: Block) {
        let mut settings = self.replicas.options().multi_write;
        settings.confirms = settings.confirms.max(demand);
        self.replicas.rank_for_writing(&mut receivers);
        let sends =
            plan(&settings, receivers.len(), turn, |from, to| self.replicas.distance(receivers[from], receivers[to]));
        let position = |rank: &usize| replicas.iter().position(|brick| *brick == receivers[*rank]);
        let appends: Vec<_> = Vec::from_iter(sends.iter().map(|send| {
            let (duty, confirms) = (send.duty.iter().filter_map(position).collect(), send.confirms as u8);
            let relay = Relay { replicas: replicas.clone(), duty, confirms, is_star: !settings.chain };
            Append { brick: receivers[send.receiver], runs: runs.clone(), relay }
        }));
        let mut replies: FuturesUnordered<_> = appends.iter().map(|append| self.append(append)).collect();
        let each = |change: fn(&mut Outbox, u64)| {
            let mut queue = self.queue.lock();
            runs.iter()
                .for_each(|run| queue.change(run.generation, |outbox| change(outbox, last_of(run))).unwrap_or(()));
            self.progress.notify_waiters();
        };
        let (mut holders, mut is_whole) = (Duty::default(), true);
        let is_confirmed = |holders: Duty| holders.count() >= settings.confirms.min(receivers.len());
        while let Some(reply) = replies.next().await {
            is_whole &= reply.as_ref().is_ok_and(|reply| reply.results.iter().all(Result::is_ok));
            holders |= reply.map(|reply| reply.holders).unwrap_or_default();
            if is_confirmed(holders) {
                each(Outbox::confirm);
            }
            if demand > 0 && holders.count() >= demand {
                each(|outbox, last| outbox.demand.meet(last));
            }
        }
        if is_whole && is_confirmed(holders) {
            each(Outbox::land);
        } else {
            each(Outbox::miscarry);
            self.work.notify_waiters();
        }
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
            let before = std::mem::replace(&mut queue.down, down.borrow_and_update().clone());
            for brick in &queue.down - &before {
                queue.change_unsettled(|outbox| outbox.lost_touch(brick));
            }
            let is_short_of_room = queue.load.held >= self.replicas.options().write_buffer;
            queue.change_unsettled(|outbox| {
                if is_tick {
                    outbox.tick(is_short_of_room)
                }
            });
            self.pushed.notify_one();
            self.wake_all();
        }
    }

    /// Learns of a restart even while nothing is written, and of the brick's room and links.
    pub(super) async fn keep_surveying(self: Arc<Self>, brick: BrickId) {
        loop {
            if !self.queue.lock().is_empty()
                && let Ok(pong) = self.replicas.survey(brick).await
            {
                self.note_boot(&mut self.queue.lock(), brick, pong.receipt.boot);
            }
            sleep(SURVEY_INTERVAL).await;
        }
    }

    /// Waits until `brick` is up and `find` has work for it.
    async fn work_for<T>(&self, brick: BrickId, find: impl Fn(&mut Queue) -> Option<T>) -> T {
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
                let jobs = queue.unsettled.iter().filter_map(|key| queue.get(*key)?.commit_for(brick));
                Some(jobs.take(SHARDS_PER_COMMIT).collect::<Vec<_>>()).filter(|jobs| !jobs.is_empty())
            });
            let (mut sent, mut is_fruitless) = (Vec::new(), false);
            for job in jobs.await {
                match self.resend(brick, job.wanted.generation, job.held).await {
                    Ok(()) => sent.push(job),
                    Err(cause) => {
                        is_fruitless = true;
                        self.queue.lock().change(job.wanted.generation, |outbox| outbox.refused(brick, cause));
                    }
                }
            }
            let commit = Commit { brick, shards: sent.iter().map(|job| (job.shard, job.wanted)).collect() };
            match self.replicas.call(brick, &commit).await {
                Ok((receipt, results)) => {
                    self.replicas.note_receipt(brick, receipt);
                    let mut queue = self.queue.lock();
                    self.note_boot(&mut queue, brick, receipt.boot);
                    for (job, result) in sent.iter().zip(results) {
                        is_fruitless |= result.is_err();
                        queue.change(job.wanted.generation, |outbox| match result {
                            Ok(held) => outbox.committed(brick, job, held),
                            Err(cause) => outbox.refused(brick, cause),
                        });
                    }
                }
                Err(_) => is_fruitless = true,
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
            let reply = self.append(&Append { brick, runs: vec![run], relay: Relay::default() }).await?;
            reply.results.into_iter().try_for_each(|result| result.map(drop))?;
        }
    }

    /// Has one brick fetch from its peers the records that the queue no longer holds.
    pub(super) async fn keep_mending(self: Arc<Self>, brick: BrickId) {
        let mut last = Generation::default();
        loop {
            let job = self.work_for(brick, move |queue| {
                let in_turn = queue.unsettled.range(Generation(last.0 + 1)..).chain(queue.unsettled.range(..=last));
                let key =
                    in_turn.copied().find(|key| queue.get(*key).is_some_and(|outbox| outbox.needs_mending(brick)))?;
                let mut catch_up = queue.change(key, |outbox| outbox.mend(brick))?;
                catch_up.sources.retain(|source| !queue.down.contains(source));
                Some((key, catch_up))
            });
            let (key, catch_up) = job.await;
            let outcome = self.replicas.call(brick, &catch_up).await;
            let has_failed =
                outcome.as_ref().inspect_err(|error| tracing::debug!(%error, "a replica cannot catch up yet")).is_err();
            self.queue.lock().change(key, |outbox| outbox.mended(brick, outcome));
            self.wake_all();
            last = key;
            if has_failed {
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}
