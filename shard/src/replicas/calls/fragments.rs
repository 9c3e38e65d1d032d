//! The client's way to the fragments of a coded shard. It has one that has rotted repaired, as it does a replica.

use std::sync::Arc;

use futures::future::BoxFuture;
use shardvol_erasure::Fetch;
use shardvol_format::brick::{BrickError, Read, Repair, Source};
use shardvol_format::{BrickId, Extent};

use super::Replicas;

pub(super) struct Fragments<'a>(pub &'a Arc<Replicas>);

impl Fetch for Fragments<'_> {
    fn read<'a>(&'a self, source: &'a Source, read: Read) -> BoxFuture<'a, Result<Vec<Extent>, BrickError>> {
        Box::pin(async move {
            let outcome = self.0.read_checked(&read).await;
            if let Err(error @ (BrickError::Checksum { .. } | BrickError::Disk { .. })) = &outcome {
                let brick = self.0.volume().brick(read.brick).map(ToString::to_string);
                tracing::warn!(brick, %error, "a read failed");
                let repair = Repair { read: read.clone(), sources: source.bricks.clone() };
                if self.0.call(read.brick, &repair).await.is_ok() {
                    return self.0.read_checked(&read).await;
                }
            }
            outcome
        })
    }

    fn is_up(&self, brick: BrickId) -> bool {
        self.0.is_up(brick)
    }
}
