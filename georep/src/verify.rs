//! Compares a snapshot at both sites by hash. Each site reads its own data, and only hashes travel.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::{CatalogError, Part, Row, Shard, Want};
use shardvol_format::{BLOCK, CutId, ShardId, SnapshotId, decode};
use shardvol_shard::internal::Source;

use crate::admin::{Finding, Flaw, Verified, Verify};
use crate::error::Outcome;
use crate::protocol::{Digests, GetDigests, Key};
use crate::runner::Runner;
use crate::worker::{HashShard, share_of};

/// The data after which a page ends: some seconds of a slow disk.
const PAGE_BYTES: u64 = 256 << 20;
const AT_ONCE: usize = 4;

impl Runner {
    fn cut_of(&self, snapshot: SnapshotId) -> Outcome<CutId> {
        let found = self
            .leader
            .site()
            .volume(self.volume)?
            .snapshots
            .get(&snapshot)
            .filter(|found| found.is_shared)
            .map(|found| found.cut.id);
        Ok(found.ok_or(CatalogError::NoSnapshot { name: snapshot.to_string() })?)
    }

    pub(crate) async fn digests(&self, snapshot: SnapshotId, after: Option<Key>) -> Outcome<Digests> {
        let cut = self.cut_of(snapshot)?;
        let (rows, mut until) = self.leader.walk(self.volume, cut, after).await?;
        let (mut page, mut bytes) = (Vec::new(), 0);
        for Row { gfid, part, value } in rows {
            let value = value.unwrap_or_default();
            let source = match part {
                Part::Shard(index) => {
                    let row: Shard = decode(&value)?;
                    bytes += u64::from(row.blocks) * BLOCK as u64;
                    Some((ShardId { gfid, index }, row))
                }
                _ => None,
            };
            page.push(((gfid, part.clone()), value, source));
            if bytes >= PAGE_BYTES {
                until = Some((gfid, part));
                break;
            }
        }
        let digest = |(key, value, source): (Key, bytes::Bytes, Option<(ShardId, Shard)>)| async move {
            Outcome::Ok((
                key,
                match source {
                    Some((shard, row)) => self.hash_at(cut, shard, row).await?,
                    None => Some(blake3::hash(&value).into()),
                },
            ))
        };
        Ok(Digests { rows: stream::iter(page).map(digest).buffered(AT_ONCE).try_collect().await?, bytes, until })
    }

    async fn hash_at(&self, cut: CutId, shard: ShardId, mut row: Shard) -> Outcome<Option<[u8; 32]>> {
        loop {
            let hash = self.hash(&Source::of(shard, &row)).await;
            match self.moved(shard, &row, cut).await? {
                Some(moved) if !matches!(hash, Ok(Some(_))) => row = moved,
                _ => return hash,
            }
        }
    }

    async fn hash(&self, source: &Source) -> Outcome<Option<[u8; 32]>> {
        match self.replicas.ask_any(source, |brick| HashShard { brick, source: share_of(source, brick) }).await {
            Err(error @ (BrickError::Rpc(_) | BrickError::Offline | BrickError::Busy)) => Err(error.into()),
            outcome => Ok(outcome.ok()),
        }
    }

    pub(crate) async fn verify(&self, Verify { snapshot, after, repair, .. }: Verify) -> Outcome<Verified> {
        let ask = self.link.ask(GetDigests { session: self.link.peer, snapshot, after: after.clone() });
        let (own, other) = futures::try_join!(self.digests(snapshot, after), async { ask.await? })?;
        let (next, mut both) = (own.until.into_iter().chain(other.until).min(), BTreeMap::<Key, [Option<_>; 2]>::new());
        for (side, rows) in [own.rows, other.rows].into_iter().enumerate() {
            for (key, digest) in rows.into_iter().filter(|(key, _)| next.as_ref().is_none_or(|next| key <= next)) {
                both.entry(key).or_default()[side] = Some(digest);
            }
        }
        let (rows, cut, mut findings) = (both.len() as u64, self.cut_of(snapshot)?, Vec::new());
        for ((gfid, part), digests) in both {
            let flaw = match digests {
                [Some(None), _] => Flaw::UnreadableAtPrimary,
                [None, _] => Flaw::Extra,
                [_, None] => Flaw::Missing,
                [_, Some(None)] => Flaw::Unreadable,
                [own, other] if own != other => Flaw::Differs,
                _ => continue,
            };
            findings.push(Finding { gfid, part, path: self.leader.path_at(self.volume, gfid, cut).await?, flaw });
        }
        let mendable = findings.iter().filter(|finding| repair && finding.flaw != Flaw::UnreadableAtPrimary);
        let wanted: Vec<_> = mendable.map(|finding| (finding.gfid, finding.part.clone())).collect();
        if !wanted.is_empty() {
            self.link.propose(Want { session: self.link.peer, rows: wanted }).await?;
        }
        Ok(Verified { rows, bytes: own.bytes, findings, next })
    }
}
