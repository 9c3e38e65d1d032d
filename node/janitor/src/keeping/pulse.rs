//! Tells the leader how much room a brick has, or why it is offline. A brick that is still starting says nothing.

use std::convert::Infallible;
use std::time::Duration;

use shardvol_brick::Bricks;
use shardvol_format::BrickId;
use shardvol_format::brick::{BrickError, Space};
use shardvol_format::catalog::{self, Heartbeat};
use shardvol_site::CatalogClient;
use shardvol_task::{Job, Next, Progress, Scope};

use super::contact::Contact;
use super::service::Outage;

const INTERVAL: Duration = Duration::from_secs(1);

/// A unit is one heartbeat.
pub(super) struct Pulse<'a> {
    brick: BrickId,
    leader: CatalogClient,
    bricks: &'a Bricks,
    outage: &'a Outage,
}

impl<'a> Pulse<'a> {
    pub fn new(contact: &Contact, bricks: &'a Bricks, outage: &'a Outage) -> Self {
        Self { brick: contact.brick, leader: contact.leader.with_patience(INTERVAL), bricks, outage }
    }

    async fn space(&self) -> Option<Result<Space, BrickError>> {
        match self.bricks.get(self.brick) {
            Ok(brick) => Some(brick.space().await),
            Err(_) => self.outage.lock().clone().map(Err),
        }
    }
}

impl Job for Pulse<'_> {
    const NAME: &'static str = "pulse";
    type End = Infallible;

    fn scope(&self) -> Scope {
        Scope::Brick(self.brick)
    }

    async fn work(&mut self, progress: &Progress) -> Next<Infallible> {
        let Some(space) = self.space().await else { return Next::After(INTERVAL / 10) };
        let pulse = catalog::Pulse { pid: std::process::id(), space };
        if let Err(error) = self.leader.call(&Heartbeat { brick: self.brick, pulse }).await {
            progress.held_up(error);
        }
        Next::After(INTERVAL)
    }
}
