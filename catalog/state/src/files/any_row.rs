//! Writes a row of any kind, for the commands that copy or drop rows as they come: staging, restores, clones and
//! pruning. Accounts are rows too and come with the rest, so nothing is counted against quotas here.

use bytes::Bytes;
use shardvol_format::catalog::{Part, QuotaPart};
use shardvol_format::stored::rows::{Lineage, RowKey};
use shardvol_format::{Gfid, ShardId};

use super::{inodes, shards};
use crate::context::Context;
use crate::tree::Saved;
use crate::{Outcome, quotas, tree};

/// Gives a row a value in the present epoch, or ends it.
pub(crate) async fn set_any_row(cx: &mut Context, key: &RowKey, value: Option<Bytes>) -> Outcome {
    let saved = tree::set(cx, key, value).await?;
    follow_saved_row(cx, key, saved).await
}

/// Replaces a row's lineage.
pub(crate) async fn save_any_row(cx: &mut Context, key: &RowKey, old: Lineage, new: &Lineage) -> Outcome {
    let saved = tree::save(cx, key, old, new)?;
    follow_saved_row(cx, key, saved).await
}

/// Drops the values of a row that no cut sees any more.
pub(crate) async fn trim_any_row(cx: &mut Context, key: &RowKey, lineage: Lineage) -> Outcome {
    let saved = tree::trim(cx, key, lineage)?;
    follow_saved_row(cx, key, saved).await
}

async fn follow_saved_row(cx: &mut Context, key: &RowKey, saved: Option<Saved>) -> Outcome {
    let (volume, gfid, _) = *key;
    match key.2 {
        Part::Shard(index) => shards::follow_saved_shard(cx, volume, ShardId { gfid, index }, saved).await,
        Part::Inode => inodes::follow_saved_inode(cx, volume, gfid, saved).await,
        Part::Quota(QuotaPart::Census) if gfid == Gfid::ROOT => quotas::follow_census(cx, volume, saved),
        Part::Entry(_) | Part::Xattr(_) | Part::Orphan(_) | Part::Quota(_) => Ok(()),
    }
}
