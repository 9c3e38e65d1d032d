//! Gives back one brick's space: compacts the pieces that were overwritten, and removes those that
//! nothing refers to. What must be kept is asked each time anew, of the catalog's leader and of this
//! node's own copy, so that no one node's word costs a shard its replicas.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use shardvol_brick::{Brick, Testimony, Tidied};
use shardvol_catalog::Catalog;
use shardvol_format::catalog::{CatalogError, Collected, GetRetention, ListDropped};
use shardvol_format::{ShardId, VolumeId};
use shardvol_site::CatalogClient;
use shardvol_task::{Job, Next, Progress, Scope};
use tokio::time::Instant;

use super::contact::Contact;

const INTERVAL: Duration = Duration::from_secs(1);
/// How often every piece is looked at, for what a crash made the sweeper forget.
const FULL_PASS: Duration = Duration::from_secs(3600);
/// How long an open shard is watched after its last write, for its writer's report.
const REPORT_PATIENCE: Duration = Duration::from_secs(15);
/// Few enough that the answer is still fresh for the last of them.
const BATCH: usize = 128;
/// How long a piece that the log has not dropped by name is put aside: long enough for an operator to hear of trouble.
const ASIDE_TIME: Duration = Duration::from_secs(24 * 3600);
/// A node's copy that differs from the leader's for this long is not merely behind.
const DISPUTE_PATIENCE: Duration = Duration::from_secs(60);
/// How long after a piece was dropped records or a copy that were under way can make it anew.
const LATEST_ARRIVAL: Duration = Duration::from_secs(120);

/// A unit is one round over the pieces that are watched.
pub(super) struct Sweeper<'a> {
    brick: &'a Brick,
    volume: VolumeId,
    catalog: &'a CatalogClient,
    own_copy: &'a Catalog,
    /// The pieces that are worth another look, with when they were last seen in use.
    watched: BTreeMap<ShardId, Instant>,
    /// The pieces that were lately dropped by name and removed, with when.
    removed: BTreeMap<ShardId, Instant>,
    /// Where the full pass goes on, while there is one.
    next_bucket: Option<u8>,
    pass_began: Instant,
}

/// What came of a look at a piece.
struct Look {
    shard: ShardId,
    sequel: Sequel,
    /// Whether this node's own copy has it as dropped.
    is_dropped: bool,
}

/// What a piece needs after a look.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sequel {
    Nothing,
    AnotherLook,
    /// The two copies of the catalog must come to agree.
    Agreement,
}

impl Job for Sweeper<'_> {
    const NAME: &'static str = "sweep";
    type End = Infallible;

    fn scope(&self) -> Scope {
        Scope::Brick(self.brick.id())
    }

    fn first(&self) -> Next<Infallible> {
        Next::After(INTERVAL)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        self.advance_full_pass().await;
        if let Err(error) = self.round().await {
            tracing::debug!(%error, "sweeping is put off");
            progress.held_up(error);
        }
        Next::After(INTERVAL)
    }
}

impl<'a> Sweeper<'a> {
    pub fn new(contact: &'a Contact, brick: &'a Brick) -> Self {
        Self {
            brick,
            volume: contact.volume,
            catalog: &contact.leader,
            own_copy: &contact.own_copy,
            watched: BTreeMap::new(),
            removed: BTreeMap::new(),
            next_bucket: Some(0),
            pass_began: Instant::now(),
        }
    }

    async fn advance_full_pass(&mut self) {
        if self.next_bucket.is_none() && self.pass_began.elapsed() >= FULL_PASS {
            self.next_bucket = Some(0);
            self.pass_began = Instant::now();
        }
        while let Some(bucket) = self.next_bucket.filter(|_| self.watched.len() < BATCH) {
            self.watch(self.brick.list(bucket).await.unwrap_or_default());
            self.next_bucket = bucket.checked_add(1);
        }
    }

    fn watch(&mut self, shards: impl IntoIterator<Item = ShardId>) {
        self.watched.extend(shards.into_iter().map(|shard| (shard, Instant::now())));
    }

    fn was_used_within(&self, shard: ShardId, time: Duration) -> bool {
        self.watched.get(&shard).is_some_and(|used| used.elapsed() < time)
    }

    async fn round(&mut self) -> Result<(), CatalogError> {
        self.watch(self.brick.take_written());
        self.removed.retain(|_, removed| removed.elapsed() < LATEST_ARRIVAL);
        if self.own_copy.has_dropped(self.brick.id()).await? {
            self.collect_dropped().await?;
        }
        self.watch(self.brick.due_aside(ASIDE_TIME));
        for shards in self.watched.keys().copied().collect::<Vec<_>>().chunks(BATCH) {
            for Look { shard, sequel, .. } in self.tidy(shards).await? {
                let is_stuck = sequel == Sequel::Agreement && !self.was_used_within(shard, DISPUTE_PATIENCE);
                if is_stuck {
                    tracing::warn!(%shard, "this node's catalog differs from the leader's; the piece keeps what either needs");
                }
                if is_stuck || sequel == Sequel::Nothing {
                    self.watched.remove(&shard);
                }
            }
        }
        Ok(())
    }

    /// A name stays in the catalog until this node's own copy has shown it too, or the piece would be put aside.
    async fn collect_dropped(&mut self) -> Result<(), CatalogError> {
        let (brick, mut after) = (self.brick.id(), None);
        loop {
            let page = self.catalog.call(&ListDropped { brick, after }).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = Some(*last);
            let looks = self.tidy(&page.iter().map(|(shard, _)| *shard).collect::<Vec<_>>()).await?;
            let done =
                page.into_iter().zip(looks).filter(|(_, look)| look.sequel == Sequel::Nothing && look.is_dropped);
            let shards: Vec<_> = done.map(|(entry, _)| entry).collect();
            if !shards.is_empty() {
                self.catalog.propose(Collected { brick, shards }).await?;
            }
        }
    }

    async fn tidy(&mut self, shards: &[ShardId]) -> Result<Vec<Look>, CatalogError> {
        let (volume, brick) = (self.volume, self.brick.id());
        let asked = Instant::now();
        let answers = self.catalog.call(&GetRetention { volume, brick, shards: shards.to_vec() }).await?;
        let mut looks = Vec::new();
        for (shard, leader) in shards.iter().copied().zip(answers) {
            let (own, is_dropped) = self.own_copy.own_retention(volume, brick, shard).await?;
            let testimony = Testimony { leader, own, is_dropped: is_dropped || self.removed.contains_key(&shard) };
            let is_recent = self.was_used_within(shard, REPORT_PATIENCE);
            let awaits_report = testimony.leader.open.is_some() && is_recent;
            let tidied = self.brick.tidy(shard, &testimony, asked).await;
            if is_dropped && tidied == Ok(Tidied::Gone) {
                self.removed.insert(shard, Instant::now());
            }
            let sequel = match tidied {
                Ok(Tidied::Settled | Tidied::Aside) if testimony.leader.pinned || awaits_report => Sequel::AnotherLook,
                // A heal that is under way may end the doubt without writing.
                Ok(Tidied::Aside) if is_recent && testimony.leader.live => Sequel::AnotherLook,
                Ok(Tidied::Gone | Tidied::Settled | Tidied::Aside) => Sequel::Nothing,
                Ok(Tidied::InUse) => Sequel::AnotherLook,
                Ok(Tidied::Disputed) => Sequel::Agreement,
                Err(error) => {
                    tracing::warn!(%shard, %error, "a piece is left as it is until the next full pass");
                    Sequel::Nothing
                }
            };
            looks.push(Look { shard, sequel, is_dropped });
        }
        Ok(looks)
    }
}
