//! Passes blocks on to the other replicas: down a chain, or as a star.
//!
//! Nothing depends on it for safety. What does not arrive is sent again by the writer at its commit.

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use shardvol_format::brick::{Append, BrickError};
use shardvol_format::{BrickId, Duty, Relay};
use tokio::sync::oneshot;

use crate::Bricks;

impl Bricks {
    /// Tells `confirm` which replicas hold the block, as soon as they are as many as it waits for.
    pub(crate) async fn forward(&self, call: Append, confirm: oneshot::Sender<Duty>) {
        if call.relay.is_star {
            self.spread(call, confirm).await;
        } else {
            let _nobody_waits = confirm.send(self.pass_down(call).await);
        }
    }

    async fn hand_over(&self, block: &Append, brick: BrickId, relay: Relay) -> Result<Duty, BrickError> {
        self.peers().call(brick, &Append { brick, runs: block.runs.clone(), relay }).await.map(|reply| reply.holders)
    }

    /// A brick that does not answer is skipped.
    async fn pass_down(&self, mut call: Append) -> Duty {
        while let Some((place, relay)) = call.relay.next_hop(|brick| self.peers().cost(brick)) {
            match self.hand_over(&call, call.relay.replicas[place], relay).await {
                Ok(holders) => return holders,
                Err(error) => tracing::debug!(%error, "skipping a brick of the chain"),
            }
            call.relay.duty = call.relay.duty.without(place);
        }
        Duty::default()
    }

    async fn spread(&self, call: Append, confirm: oneshot::Sender<Duty>) {
        let leaf = Relay { duty: Duty::default(), confirms: 1, ..call.relay.clone() };
        let bricks = call.relay.duty.places().filter_map(|place| call.relay.replicas.get(place));
        let mut sends: FuturesUnordered<_> = bricks.map(|brick| self.hand_over(&call, *brick, leaf.clone())).collect();
        let mut holders = Duty::default();
        while holders.count() + 1 < call.relay.confirms.into()
            && let Some(sent) = sends.next().await
        {
            holders |= sent.unwrap_or_default();
        }
        let _nobody_waits = confirm.send(holders);
        sends.count().await;
    }
}
