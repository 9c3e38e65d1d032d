//! Writes the rows of the tree, and keeps its indexes by cut true.
//!
//! It sets nothing else off. A write says what it has changed, and the caller does what follows from that: see `files`.

use bytes::Bytes;
use shardvol_format::catalog::{Part, QuotaPart};
use shardvol_format::stored::rows::{Lineage, RowKey};
use shardvol_format::stored::state::Site;
use shardvol_format::{CutId, Message, VolumeId, encode};

use super::{BORN, COVERING, TREE, value_at};
use crate::Outcome;
use crate::context::Context;
use crate::store::Store;

/// A row's lineage before and after a write that has changed it.
pub(crate) struct Saved {
    pub old: Lineage,
    pub new: Lineage,
}

/// Keeps the newest value, and the older ones that one of `cuts` sees.
fn trimmed(lineage: &Lineage, cuts: &[CutId]) -> Lineage {
    let seen = |at: usize| match lineage.get(at + 1) {
        Some((next, _)) => cuts.iter().any(|cut| (lineage[at].0..*next).contains(cut)),
        None => true,
    };
    let kept = (0..lineage.len()).filter(|at| seen(*at)).map(|at| lineage[at].clone());
    kept.skip_while(|(_, value)| value.is_none()).collect()
}

pub(crate) async fn put_plain<T: Message>(cx: &mut Context, key: &RowKey, value: &T) -> Outcome {
    set_plain(cx, key, Some(encode(value).into())).await
}

/// `set`, for a row whose change sets nothing off.
pub(crate) async fn set_plain(cx: &mut Context, key: &RowKey, value: Option<Bytes>) -> Outcome {
    debug_assert!(!matches!(key.2, Part::Inode | Part::Shard(_) | Part::Quota(QuotaPart::Census)), "{key:?}");
    set(cx, key, value).await.map(drop)
}

/// Gives a row a value in the present epoch, or ends it.
pub(crate) async fn set(cx: &mut Context, key: &RowKey, value: Option<Bytes>) -> Outcome<Option<Saved>> {
    let volume = cx.site.volume(key.0)?;
    let (epoch, changed) = (volume.epoch, volume.changed);
    let old = super::lineage(&mut cx.store, key).await?;
    if value_at(&old, epoch) == value.as_ref() {
        return Ok(None);
    }
    if changed != epoch {
        cx.volume_mut(key.0)?.changed = epoch;
    }
    let earlier = old.iter().filter(|(born, _)| *born != epoch).cloned();
    let new = earlier.chain([(epoch, value)]).collect();
    save(cx, key, old, &new)
}

/// Replaces a row's lineage, less what no cut sees.
pub(crate) fn save(cx: &mut Context, key: &RowKey, old: Lineage, new: &Lineage) -> Outcome<Option<Saved>> {
    let new = trimmed(new, &retained(&cx.site, key.0)?);
    Ok(write(&mut cx.store, key, old, new))
}

/// Drops the values of a row that no cut sees any more.
pub(crate) fn trim(cx: &mut Context, key: &RowKey, old: Lineage) -> Outcome<Option<Saved>> {
    let new = trimmed(&old, &retained(&cx.site, key.0)?);
    Ok(write(&mut cx.store, key, old, new))
}

fn retained(site: &Site, volume: VolumeId) -> Outcome<Vec<CutId>> {
    Ok(site.volume(volume)?.retained().collect())
}

/// Stores a lineage if it is new, and keeps the indexes by cut true.
fn write(store: &mut Store, key: &RowKey, old: Lineage, new: Lineage) -> Option<Saved> {
    if new == old {
        return None;
    }
    let (volume, gfid, part) = key;
    for (skip, index) in [(0, || BORN), (1, || COVERING)] as [(usize, fn() -> _); 2] {
        let births = |lineage: &Lineage| lineage.iter().skip(skip).map(|(born, _)| *born).collect::<Vec<_>>();
        let (before, after) = (births(&old), births(&new));
        for born in before.iter().filter(|born| !after.contains(born)) {
            store.delete(index(), &(*volume, *born, *gfid, part.clone()));
        }
        for born in after.iter().filter(|born| !before.contains(born)) {
            store.put(index(), &(*volume, *born, *gfid, part.clone()), &());
        }
    }
    if new.is_empty() {
        store.delete(TREE, key)
    } else {
        store.put(TREE, key, &new)
    }
    Some(Saved { old, new })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_values_that_a_cut_sees_are_kept() {
        let value = |born: u64| (CutId(born), Some(Bytes::from(born.to_string())));
        let lineage = vec![value(1), value(3), (CutId(5), None), value(7)];
        assert_eq!(trimmed(&lineage, &[]), [value(7)]);
        assert_eq!(trimmed(&lineage, &[CutId(2), CutId(9)]), [value(1), value(7)]);
        assert_eq!(trimmed(&lineage, &[CutId(4), CutId(5)]), lineage[1..]);
        assert_eq!(trimmed(&lineage, &[CutId(6)]), [value(7)]);
        assert_eq!(trimmed(&lineage[..3].to_vec(), &[CutId(0)]), []);
    }
}
