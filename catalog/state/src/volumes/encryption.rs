//! Commands on a volume's wrapped key. The key within never changes once anything may have been written under it.

use shardvol_format::catalog::{CatalogError, Part, SetEncryption};
use shardvol_format::sent::keys::KeyError;
use shardvol_format::stored::keys::Encryption;
use shardvol_format::stored::rows::RowKey;
use shardvol_format::{Gfid, VolumeId};

use crate::context::Context;
use crate::{Outcome, tree};

pub(crate) async fn set_encryption(cx: &mut Context, SetEncryption { name, encryption }: SetEncryption) -> Outcome {
    let state = cx.site.named(&name)?;
    if state.volume.encryption.as_ref().is_some_and(|own| own.key != encryption.key) {
        return Err(KeyError::Enabled { volume: name }.into());
    }
    if state.feeder().is_some() {
        return Err(CatalogError::IsSecondary { name });
    }
    let (volume, host) = (state.volume.id, &cx.site.host(state.volume.id)?.volume);
    if host.id != volume {
        return Err(KeyError::IsClone { volume: name, host: host.name.clone() }.into());
    }
    take_key(cx, volume, Some(encryption.clone())).await?;
    for volume in cx.site.family(volume)? {
        cx.volume_mut(volume)?.volume.own_wrapping = Some(encryption.clone());
    }
    Ok(())
}

/// Gives a volume and its clones its primary's key, or its own under a new master.
pub(crate) async fn take_key(cx: &mut Context, volume: VolumeId, encryption: Option<Encryption>) -> Outcome {
    let own = cx.site.volume(volume)?.volume.clone();
    match (&own.encryption, &encryption) {
        (own, new) if own == new => return Ok(()),
        (_, None) => return Err(KeyError::PlainPrimary { volume: own.name }.into()),
        (Some(own), Some(new)) if own.key == new.key => {}
        _ if is_untouched(cx, volume).await? => cx.volume_mut(volume)?.volume.own_wrapping = None,
        _ => return Err(KeyError::InUse { volume: own.name }.into()),
    }
    for volume in cx.site.family(volume)? {
        cx.volume_mut(volume)?.volume.encryption = encryption.clone();
    }
    Ok(())
}

/// Its only rows are the root's inode, and the root's census, limits and account.
async fn is_untouched(cx: &mut Context, volume: VolumeId) -> Outcome<bool> {
    let state = cx.site.volume(volume)?;
    let is_alone = state.sessions.is_empty() && state.snapshots.is_empty() && cx.site.family(volume)?.len() == 1;
    let is_unused = is_alone && cx.site.clients_of(volume).next().is_none();
    let rows = tree::lineages(&mut cx.store, volume, None, 5).await?;
    let is_bare =
        |((_, gfid, part), _): &(RowKey, _)| *gfid == Gfid::ROOT && matches!(part, Part::Inode | Part::Quota(_));
    Ok(is_unused && rows.len() < 5 && rows.iter().all(is_bare))
}
