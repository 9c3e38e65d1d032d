//! Describes a changed shard to the secondary, which chooses from that what to build it on.

use shardvol_format::ShardId;
use shardvol_format::catalog::{CatalogError, FsError, Inode, Kinship, Offer, Part, Shard, Stage};

use crate::changes::Changed;
use crate::end::End;
use crate::error::Outcome;
use crate::worker::LONG;

pub(super) async fn offer(end: &End, stage: Stage, changed: &Changed) -> Outcome<Offer> {
    let Changed { shard, ref row, from } = *changed;
    let inode = |cut| end.leader.row_at::<Inode>(end.volume, shard.gfid, Part::Inode, cut);
    let Inode { shard_size, size, .. } = inode(stage.to.id).await?.ok_or(CatalogError::Fs(FsError::NotFound))?;
    let kin = kin(end, stage, changed).await?;
    let is_new_file = row.blocks as usize >= LONG && inode(stage.from).await?.is_none();
    let path = if is_new_file { end.leader.path_at(end.volume, shard.gfid, stage.to.id).await? } else { Vec::new() };
    Ok(Offer { shard, label: row.label(), from, shard_size, file_size: size, kin, path })
}

/// The nearest relative of a new clone: the shard that it was cloned from, or the one whose piece it reads.
async fn kin(end: &End, stage: Stage, changed: &Changed) -> Outcome<Option<(ShardId, Kinship)>> {
    let Some((source, cloned)) = changed.source() else { return Ok(None) };
    for relative in [source].into_iter().chain(changed.row.lender) {
        let is_ancestor = |row: &Shard| match relative == source {
            true => row.origin == cloned.origin && row.version <= cloned.version,
            false => row.lender.is_none() && row.version == changed.row.version,
        };
        let ancestor = async |cut| {
            let row = end.leader.row_at(end.volume, relative.gfid, Part::Shard(relative.index), cut).await?;
            Outcome::Ok(row.filter(is_ancestor).map(|row| row.version))
        };
        match (ancestor(stage.from).await?, ancestor(stage.to.id).await?) {
            (common, Some(staged)) if common < Some(staged) => {
                return Ok(Some((relative, Kinship::Staged(staged))));
            }
            (Some(common), _) => return Ok(Some((relative, Kinship::Common(common)))),
            _ => {}
        }
    }
    Ok(Some((source, Kinship::Similar)))
}
