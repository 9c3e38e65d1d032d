//! Compares a snapshot at both sites by hash. Each site reads its own data, and only hashes travel.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use shardvol_format::brick::BrickError;
use shardvol_format::catalog::{CatalogError, Part, Row, Shard, Want};
use shardvol_format::{BLOCK, CutId, ShardId, SnapshotId, decode};
use shardvol_shard::internal::Source;

use crate::admin::{Finding, Flaw, Verified, Verify};
use crate::end::End;
use crate::error::Outcome;
use crate::protocol::{Digests, GetDigests, Key};
use crate::worker::{HashShard, share_of};

/// The data after which a page ends: some seconds of a slow disk.
const PAGE_BYTES: u64 = 256 << 20;
const AT_ONCE: usize = 4;

pub(crate) async fn verify(end: &End, Verify { snapshot, after, repair, .. }: Verify) -> Outcome<Verified> {
    let ask = end.link.ask(GetDigests { session: end.link.peer, snapshot, after: after.clone() });
    let (own, other) = futures::try_join!(digests(end, snapshot, after), async { ask.await? })?;
    let bytes = own.bytes;
    let Comparison { rows, flaws, next } = compare(own, other);
    let cut = cut_of(end, snapshot)?;
    let mut findings = Vec::new();
    for ((gfid, part), flaw) in flaws {
        findings.push(Finding { gfid, part, path: end.leader.path_at(end.volume, gfid, cut).await?, flaw });
    }
    let mendable = findings.iter().filter(|finding| repair && finding.flaw != Flaw::UnreadableAtPrimary);
    let wanted: Vec<_> = mendable.map(|finding| (finding.gfid, finding.part.clone())).collect();
    if !wanted.is_empty() {
        end.link.propose(Want { session: end.link.peer, rows: wanted }).await?;
    }
    Ok(Verified { rows, bytes, findings, next })
}

#[derive(Debug, PartialEq)]
struct Comparison {
    /// How many rows either site has.
    rows: u64,
    flaws: Vec<(Key, Flaw)>,
    /// The last row that was compared, unless that was the last of all.
    next: Option<Key>,
}

/// Compares a page of each site, as far as both go.
fn compare(primary: Digests, secondary: Digests) -> Comparison {
    let next = primary.until.into_iter().chain(secondary.until).min();
    let mut both = BTreeMap::<Key, [Option<_>; 2]>::new();
    for (side, rows) in [primary.rows, secondary.rows].into_iter().enumerate() {
        for (key, digest) in rows.into_iter().filter(|(key, _)| next.as_ref().is_none_or(|next| key <= next)) {
            both.entry(key).or_default()[side] = Some(digest);
        }
    }
    let rows = both.len() as u64;
    let flaws = both.into_iter().filter_map(|(key, digests)| {
        let flaw = match digests {
            [Some(None), _] => Flaw::UnreadableAtPrimary,
            [None, _] => Flaw::Extra,
            [_, None] => Flaw::Missing,
            [_, Some(None)] => Flaw::Unreadable,
            [own, other] if own != other => Flaw::Differs,
            _ => return None,
        };
        Some((key, flaw))
    });
    Comparison { rows, flaws: flaws.collect(), next }
}

fn cut_of(end: &End, snapshot: SnapshotId) -> Outcome<CutId> {
    let found = end
        .leader
        .site()
        .volume(end.volume)?
        .snapshots
        .get(&snapshot)
        .filter(|found| found.is_shared)
        .map(|found| found.cut.id);
    Ok(found.ok_or(CatalogError::NoSnapshot { name: snapshot.to_string() })?)
}

pub(crate) async fn digests(end: &End, snapshot: SnapshotId, after: Option<Key>) -> Outcome<Digests> {
    let cut = cut_of(end, snapshot)?;
    let (rows, mut until) = end.leader.walk(end.volume, cut, after).await?;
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
                Some((shard, row)) => hash_at(end, cut, shard, row).await?,
                None => Some(blake3::hash(&value).into()),
            },
        ))
    };
    Ok(Digests { rows: stream::iter(page).map(digest).buffered(AT_ONCE).try_collect().await?, bytes, until })
}

async fn hash_at(end: &End, cut: CutId, shard: ShardId, mut row: Shard) -> Outcome<Option<[u8; 32]>> {
    loop {
        let hash = hash_of(end, &Source::of(shard, &row)).await;
        match end.moved(shard, &row, cut).await? {
            Some(moved) if !matches!(hash, Ok(Some(_))) => row = moved,
            _ => return hash,
        }
    }
}

async fn hash_of(end: &End, source: &Source) -> Outcome<Option<[u8; 32]>> {
    match end.replicas.ask_any(source, |brick| HashShard { brick, source: share_of(source, brick) }).await {
        Err(error @ (BrickError::Rpc(_) | BrickError::Offline | BrickError::Busy)) => Err(error.into()),
        outcome => Ok(outcome.ok()),
    }
}

#[cfg(test)]
mod tests {
    use shardvol_format::{Gfid, ShardIndex};

    use super::*;

    fn key(index: u64) -> Key {
        (Gfid::ROOT, Part::Shard(ShardIndex(index)))
    }

    fn page(rows: &[(u64, Option<u8>)], until: Option<u64>) -> Digests {
        let rows = rows.iter().map(|(index, hash)| (key(*index), hash.map(|byte| [byte; 32]))).collect();
        Digests { rows, bytes: 0, until: until.map(key) }
    }

    #[test]
    fn each_way_to_differ_has_its_flaw() {
        let primary = page(&[(0, Some(1)), (1, Some(1)), (2, Some(1)), (4, Some(1)), (5, None)], None);
        let secondary = page(&[(0, Some(1)), (1, Some(2)), (3, Some(1)), (4, None), (5, None)], None);
        let flaws = [Flaw::Differs, Flaw::Missing, Flaw::Extra, Flaw::Unreadable, Flaw::UnreadableAtPrimary];
        let flaws = (1..).map(key).zip(flaws).collect();
        assert_eq!(compare(primary, secondary), Comparison { rows: 6, flaws, next: None });
    }

    #[test]
    fn rows_beyond_the_shorter_page_are_left_for_the_next() {
        let comparison = compare(page(&[(0, Some(1)), (1, Some(1))], None), page(&[(0, Some(1))], Some(0)));
        assert_eq!(comparison, Comparison { rows: 1, flaws: Vec::new(), next: Some(key(0)) });
    }
}
