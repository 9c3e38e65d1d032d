//! Has a brick make one copy, for heal, replacement and moves alike. The data goes from brick to brick, never through
//! the leader.

use std::sync::Arc;

use shardvol_format::brick::{CatchUp, Recode, Source};
use shardvol_format::catalog::Shard;
use shardvol_format::{BrickId, ShardId, Version};
use shardvol_shard::internal::Replicas;

/// Has `brick` fetch a row's version into `piece`. Says whether it now holds it durably.
pub(super) async fn copy(
    replicas: &Arc<Replicas>,
    (shard, row): (ShardId, &Shard),
    (piece, brick): (ShardId, BrickId),
    from: Version,
) -> bool {
    let outcome = if row.code.is_some() || piece.fragment().is_some() {
        replicas
            .call(brick, &Recode { brick, piece, from, source: replicas.with_absentees(Source::of(shard, row)) })
            .await
    } else {
        let mut sources = row.sources(shard);
        sources.retain(|source| *source != brick && !replicas.is_absent(*source));
        replicas.call(brick, &CatchUp { brick, shard: piece, from, to: row.version, sources, lender: None }).await
    };
    outcome.inspect_err(|error| tracing::debug!(%piece, %error, "a piece cannot be copied yet")).is_ok()
}
