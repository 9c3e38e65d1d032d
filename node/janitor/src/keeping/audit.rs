//! Checks that a brick has each version that it should hold, and tells the catalog of any that it lacks.
//!
//! An audit follows every start, and reads no data.

use std::convert::Infallible;
use std::time::Duration;

use shardvol_brick::Brick;
use shardvol_format::catalog::{Bookmark, CatalogError, Holding, Lacks, Shard};
use shardvol_task::{Job, Next, Progress, Scope};
use tokio::time::sleep;

use super::contact::Contact;

const INTERVAL: Duration = Duration::from_secs(1);
/// The pause after each shard, which keeps many small ones from taking all of a disk's seeks.
pub(super) const PACE: Duration = Duration::from_millis(1);

/// A unit is one look at whether an audit is due, and all of it if so.
pub(super) struct Audit<'a> {
    contact: &'a Contact,
    brick: &'a Brick,
    /// How many the operator had asked for at the last look.
    asked: u64,
    /// The last one could not tell the catalog all that it found.
    must_repeat: bool,
}

impl Job for Audit<'_> {
    const NAME: &'static str = "audit";
    type End = Infallible;

    fn scope(&self) -> Scope {
        Scope::Brick(self.brick.id())
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        let asked = self.contact.volume_state().map_or(0, |state| state.audits_asked);
        let is_due = self.brick.take_wants_audit() || asked != self.asked || self.must_repeat;
        self.asked = asked;
        if is_due {
            self.audit(progress).await;
        }
        Next::After(INTERVAL)
    }
}

impl<'a> Audit<'a> {
    pub fn new(contact: &'a Contact, brick: &'a Brick) -> Self {
        Self { contact, brick, asked: 0, must_repeat: false }
    }

    async fn audit(&mut self, progress: &Progress) {
        self.must_repeat = false;
        let mut next = Some(Bookmark::default());
        while let Some(after) = next {
            let (page, following) = self.contact.holdings(after, progress).await;
            for holding in &page {
                for row in &holding.rows {
                    if let Err(error) = check(self.contact, self.brick, holding, row).await {
                        self.must_repeat |= error.is_transient();
                        progress.held_up(error);
                    }
                }
                sleep(PACE).await;
            }
            next = following;
        }
    }
}

/// Says whether the brick holds the version. What an open shard lacks is its writer's to find.
pub(super) async fn check(
    contact: &Contact,
    brick: &Brick,
    Holding { shard, rows, is_open, .. }: &Holding,
    row: &Shard,
) -> Result<bool, CatalogError> {
    let piece = row.piece_on(*shard, brick.id());
    brick.recheck(piece).await;
    let holds = brick.holds(piece, row.version).await;
    let is_being_written = *is_open && rows.last().is_some_and(|last| std::ptr::eq(last, row));
    let is_known_to_lag = row.laggards.iter().any(|laggard| laggard.brick == brick.id());
    if holds == Ok(false) && !is_being_written && !is_known_to_lag {
        let lacks = Lacks { volume: contact.volume, shard: piece, brick: brick.id(), version: Some(row.version) };
        contact.leader.propose(lacks).await?;
    }
    Ok(holds == Ok(true))
}
