//! Copies between two files of a volume. Whole shards are cloned, and holes stay holes.

use shardvol_format::ShardIndex;
use shardvol_format::catalog::{CatalogError, Inode, ReplaceShards, Template};

use super::{Handle, MAX_CALL};
use crate::client::machines::lease::Access;
use crate::error::{ClientError, Outcome};

/// A clone is given up for a copy when another client keeps writing the source.
const CLONE_TRIES: usize = 3;
/// The shards that one commit clones, which keeps the log from stalling.
const MAX_CLONES: u64 = 4096;

impl Handle {
    /// Copies up to `length` bytes of `source` to `offset`. It copies none only where that ends.
    pub async fn copy_from(&self, offset: u64, source: &Self, from: u64, length: u64) -> Outcome<u64> {
        for _ in 0..CLONE_TRIES {
            match self.clone_shards(offset, source, from, length).await {
                Ok(0) => break,
                Err(ClientError::Catalog(CatalogError::SourceChanged)) => {}
                outcome => return outcome,
            }
        }
        // It stops at the source's next shard, where a clone may be possible.
        let Inode { size, shard_size, .. } = source.stat().await?;
        let end = from.saturating_add(length).min(size).min((from + 1).next_multiple_of(shard_size));
        let (mut at, target) = (from, |at: u64| offset.saturating_add(at - from));
        let runs = source.find_data(from).await?.1.into_iter().map(|run| run.start.min(end)..run.end.min(end));
        for run in runs.take_while(|run| !run.is_empty()).chain(std::iter::once(end..end)) {
            if at < run.start {
                self.punch(target(at)..target(run.start)).await?;
            }
            for start in run.clone().step_by(MAX_CALL) {
                self.write(Some(target(start)), &source.read(start, MAX_CALL.min((run.end - start) as usize)).await?)
                    .await?;
            }
            at = run.end;
        }
        if from < end {
            self.extend(target(end)).await?;
        }
        Ok(end.saturating_sub(from))
    }

    /// Makes this file a clone of all of `source` at one instant, and returns its size. It must be a new file with
    /// the source's shard size, which nobody else knows of.
    pub(crate) async fn clone_whole(&self, source: &Self) -> Outcome<u64> {
        self.client().core.shared.throttle.pace().await;
        for _ in 0..CLONE_TRIES {
            match self.clone_under_lease(source).await {
                Err(ClientError::Catalog(CatalogError::SourceChanged)) => self.truncate(0).await?,
                outcome => return outcome,
            }
        }
        Err(CatalogError::SourceChanged.into())
    }

    /// The source's turn is held throughout, so its writers wait, however many commits it takes.
    async fn clone_under_lease(&self, source: &Self) -> Outcome<u64> {
        let (core, mut turn) = (&self.client().core, source.file.turn().lock().await);
        core.leases.settle(&mut turn).await?;
        let lease = core.leases.hold(&source.file, &mut turn, Access::Read).await?;
        let Inode { size, shard_size, .. } = lease.inode;
        let (count, mut first) = (size.div_ceil(shard_size), 0);
        loop {
            let end = count.min(first + MAX_CLONES);
            let source = Some(Template { gfid: source.gfid(), first: ShardIndex(first), size });
            let mut own_turn = self.file.turn().lock().await;
            let file = core.leases.for_one_command(&self.file, &mut own_turn).await?.file();
            core.shared.contact.propose(ReplaceShards { file, indexes: first..end, source, size }).await?;
            core.leases.ended(&mut own_turn);
            let Some(next) = core.holes.next_shard(lease, end, count.saturating_sub(1)).await?.filter(|_| end < count)
            else {
                break;
            };
            first = next.0;
        }
        if core.leases.is_valid(lease).await? { Ok(size) } else { Err(CatalogError::SourceChanged.into()) }
    }

    /// Clones as many whole shards as the range starts with. The source's last shard is whole too,
    /// if this file has nothing after it.
    async fn clone_shards(&self, offset: u64, source: &Self, from: u64, length: u64) -> Outcome<u64> {
        let (core, own, template) = (&self.client().core, self.stat().await?, source.stat().await?);
        let (shard_size, rest) = (own.shard_size, template.size.saturating_sub(from));
        let takes_the_end = rest <= length && own.size <= offset.saturating_add(rest);
        let length =
            if takes_the_end { rest } else { length.min(rest) / shard_size * shard_size }.min(MAX_CLONES * shard_size);
        let is_aligned =
            template.shard_size == shard_size && from.is_multiple_of(shard_size) && offset.is_multiple_of(shard_size);
        if !is_aligned || length == 0 || !own.can_share(offset / shard_size, &template, from / shard_size) {
            return Ok(0);
        }
        core.shared.throttle.pace().await;
        core.leases.let_go(&source.file).await?;
        let mut turn = self.file.turn().lock().await;
        let lease = core.leases.for_one_command(&self.file, &mut turn).await?;
        self.file.check_losses(self.known_losses)?;
        if lease.inode.size != own.size {
            return Err(CatalogError::SourceChanged.into());
        }
        let (first, size) = (offset / shard_size, offset.saturating_add(length));
        let source = Some(Template { gfid: source.gfid(), first: ShardIndex(from / shard_size), size: template.size });
        core.shared
            .contact
            .propose(ReplaceShards { file: lease.file(), indexes: first..size.div_ceil(shard_size), source, size })
            .await?;
        core.leases.ended(&mut turn);
        Ok(length)
    }
}
