//! Starts anew the pieces of a brick that have lost records. The catalog hears of each loss first, so heal makes it good.

use std::collections::BTreeSet;

use shardvol_brick::Brick;
use shardvol_format::ShardId;
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::Lacks;
use shardvol_task::{Job, Next, Progress, Scope};

use super::contact::Contact;

/// A unit deals with the pieces that were found damaged together. It ends when the disk fails.
pub(super) struct Damage<'a> {
    contact: &'a Contact,
    brick: &'a Brick,
    found: BTreeSet<ShardId>,
}

impl<'a> Damage<'a> {
    pub fn new(contact: &'a Contact, brick: &'a Brick) -> Self {
        Self { contact, brick, found: BTreeSet::new() }
    }
}

impl Job for Damage<'_> {
    const NAME: &'static str = "damage";
    type End = BrickError;

    fn scope(&self) -> Scope {
        Scope::Brick(self.brick.id())
    }

    fn first(&self) -> Next<BrickError> {
        Next::OnEvent
    }

    async fn event(&mut self) -> Next<BrickError> {
        self.found = self.brick.damaged().await;
        Next::AtOnce
    }

    async fn work(&mut self, progress: &Progress) -> Next<BrickError> {
        let Contact { volume, brick, .. } = *self.contact;
        for shard in std::mem::take(&mut self.found) {
            self.contact.insist(Lacks { volume, shard, brick, version: None }, progress).await;
            if let Err(error) = self.brick.discard(shard).await {
                return Next::End(error);
            }
        }
        Next::OnEvent
    }
}
