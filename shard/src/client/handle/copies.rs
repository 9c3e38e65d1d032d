//! Holds a file's writes to a number of copies that their writer has chosen.
//!
//! It only ever waits longer than `fsync` would, or in addition to it. An open shard's copies are
//! counted by its stream, and a closed one's by its row, so a lease may change hands meanwhile.

use std::ops::Range;
use std::time::Duration;

use futures::future;
use shardvol_format::BrickId;
use shardvol_format::catalog::{Brick, Shard, quorum};
use tokio::time::{Instant, sleep};

use super::Handle;
use crate::client::Client;
use crate::client::machines::lease::Access;
use crate::error::{ClientError, Outcome};

/// How often a closed shard's row is looked at while heal works on it.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl Client {
    /// Refuses a number of copies that no replica set can give now. A majority is waited for, as by any write.
    pub(crate) async fn check_copies(&self, wanted: usize) -> Outcome {
        let (volume, replicas) = (self.volume(), self.contact().replicas());
        if wanted <= quorum(volume.replica) {
            return Ok(());
        }
        if wanted > volume.replica {
            return Err(ClientError::TooFewReplicas { wanted, replica: volume.replica });
        }
        let is_enough = |is_down: &(dyn Fn(&Brick) -> bool + Sync)| {
            volume.replica_sets().any(|set| set.iter().filter(|brick| !is_down(brick)).count() >= wanted)
        };
        if is_enough(&|brick| brick.down) {
            return Ok(());
        }
        // The catalog may not have heard yet of one that is back.
        let ask = |brick: BrickId| async move { replicas.survey(brick).await.is_err().then_some(brick) };
        let asks: Vec<_> = volume.bricks.iter().filter(|brick| brick.down).map(|brick| ask(brick.id)).collect();
        let down: Vec<_> = future::join_all(asks).await.into_iter().flatten().collect();
        if is_enough(&|brick| down.contains(&brick.id)) {
            return Ok(());
        }
        Err(ClientError::TooFewBricks { wanted, down: self.names_of(&down) })
    }

    fn names_of(&self, bricks: &[BrickId]) -> Vec<String> {
        let volume = self.volume();
        bricks.iter().filter_map(|brick| volume.brick(*brick)).map(ToString::to_string).collect()
    }

    fn count_copies(&self, row: &Shard, wanted: usize) -> Result<(), Vec<BrickId>> {
        let volume = self.volume();
        let lacks = |id: &BrickId| {
            row.laggards.iter().any(|laggard| laggard.brick == *id) || volume.brick(*id).is_none_or(|brick| brick.down)
        };
        let lacking: Vec<_> = row.bricks.iter().copied().filter(lacks).collect();
        // It takes several fragments to stand for the first copy, and one for each further.
        let spent = row.needs() - 1;
        if row.bricks.len() - lacking.len() >= wanted + spent { Ok(()) } else { Err(lacking) }
    }
}

impl Handle {
    /// `sync`, after which at least `copies` bricks have committed each shard that `bytes` lie in.
    pub(crate) async fn sync_copies(&self, bytes: Range<u64>, copies: usize) -> Outcome {
        self.sync().await?;
        if copies <= 1 {
            return Ok(());
        }
        self.await_copies(bytes, copies, true).await
    }

    /// Waits until `wanted` bricks hold what this client has written to the shards that `bytes` lie in.
    /// With `durably` it follows a `sync`, which has waited for a majority.
    pub(crate) async fn await_copies(&self, mut bytes: Range<u64>, wanted: usize, durably: bool) -> Outcome {
        let (client, mut started) = (self.client(), Instant::now());
        let (core, patience) = (&client.core, client.options().ping_timeout);
        while !bytes.is_empty() {
            let mut turn = self.file.turn().lock().await;
            let lease = core.leases.hold(&self.file, &mut turn, Access::Read).await?;
            self.file.check_losses(self.known_losses)?;
            let shard_size = lease.inode.shard_size;
            let next = core.holes.next_shard(lease, bytes.start / shard_size, (bytes.end - 1) / shard_size).await?;
            if let Some(index) = next {
                lease.kept.rows.load(client.contact(), index.0, index.0).await?;
            }
            // The ledger forgets a lease that is lost, and the rows would then be taken for its writes.
            if !core.leases.is_valid(lease).await? {
                continue;
            }
            let Some(index) = next else { break };
            let stream = core.shared.writes.ledger().stream(lease.file(), index);
            // A directory's policy may give a shard fewer bricks than its volume's counts say.
            let (bricks, needs) = match &stream {
                Some(stream) => (stream.bricks(), 1),
                None => lease.kept.rows.get(index).map_or((wanted, 1), |row| (row.bricks.len(), row.needs())),
            };
            if bricks + 1 < wanted + needs {
                return Err(ClientError::TooFewPlaces { wanted, most: bricks + 1 - needs });
            }
            let counted = if durably && needs == 1 && wanted <= quorum(bricks) {
                Ok(())
            } else if let Some(stream) = stream {
                drop(turn);
                match stream.await_copies(wanted, durably).await {
                    // The lease has ended. It has recorded a loss, or else the shard's row has the answer.
                    Err(ClientError::WritesLost) => {
                        core.leases.let_go(&self.file).await?;
                        continue;
                    }
                    counted => counted?,
                }
            } else {
                let counted = lease.kept.rows.get(index).map_or(Ok(()), |row| client.count_copies(row, wanted));
                if counted.is_err() {
                    lease.kept.rows.forget();
                }
                drop(turn);
                counted
            };
            match counted {
                Ok(()) => (bytes.start, started) = ((index.0 + 1) * shard_size, Instant::now()),
                Err(_) if started.elapsed() < patience => sleep(RETRY_PAUSE).await,
                Err(lacking) => {
                    let (lacking, seconds) = (client.names_of(&lacking), patience.as_secs());
                    return Err(ClientError::TooFewCopies { wanted, lacking, seconds });
                }
            }
        }
        self.file.check_losses(self.known_losses)
    }

    /// Commits all writes and gives back the lease, so that the catalog has the file as it is.
    pub(crate) async fn settle(&self) -> Outcome {
        self.client().core.leases.let_go(&self.file).await?;
        self.file.check_losses(self.known_losses)
    }
}
