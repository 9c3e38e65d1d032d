//! A volume's rows, each with the values that its retained cuts see.
//!
//! A value is written in the volume's epoch, and a cut ends the epoch. So the tree at a cut is one
//! look-up per row, and what changed between two cuts is one range of an index.

use bytes::Bytes;
use shardvol_format::catalog::{Inode, Part, Prune, QuotaPart, Row, Shard};
pub use shardvol_format::stored::state::{Cursor, NOW};
use shardvol_format::{CutId, Gfid, Message, ShardId, VolumeId, decode, encode};

use super::tables::{BORN, BirthKey, COVERING, Lineage, RESERVED, RowKey, TREE};
use super::{Outcome, State};
use crate::database::storage;
use crate::store::Span;

/// How many rows one step of a long walk looks at, which keeps the log from stalling.
pub(crate) const PAGE: usize = 512;

/// Where the walk goes on after a page, if it does.
fn following(page: &[(BirthKey, ())]) -> Option<Cursor> {
    page.get(PAGE - 1).map(|((_, cut, gfid, part), ())| Cursor(*cut, *gfid, part.clone()))
}

/// A row as two cuts see it.
#[derive(Clone, Debug)]
pub struct Difference {
    pub gfid: Gfid,
    pub part: Part,
    pub old: Option<Bytes>,
    pub new: Option<Bytes>,
}

fn entry_at(lineage: &Lineage, cut: CutId) -> Option<&(CutId, Option<Bytes>)> {
    lineage.iter().rev().find(|(born, _)| *born <= cut)
}

pub(super) fn value_at(lineage: &Lineage, cut: CutId) -> Option<&Bytes> {
    entry_at(lineage, cut)?.1.as_ref()
}

pub(super) fn parse<T: Message>(bytes: &Bytes) -> Outcome<T> {
    decode(bytes).map_err(storage)
}

pub(super) fn shard_key(volume: VolumeId, shard: ShardId) -> RowKey {
    (volume, shard.gfid, Part::Shard(shard.index))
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

impl State {
    pub(super) async fn lineage(&mut self, key: &RowKey) -> Outcome<Lineage> {
        Ok(self.store.get(TREE, key).await?.unwrap_or_default())
    }

    pub(crate) async fn row_at<T: Message>(&mut self, key: &RowKey, cut: CutId) -> Outcome<Option<T>> {
        value_at(&self.lineage(key).await?, cut).map(parse).transpose()
    }

    pub(crate) async fn value(&mut self, key: &RowKey, cut: CutId) -> Outcome<Option<Bytes>> {
        Ok(value_at(&self.lineage(key).await?, cut).cloned())
    }

    /// The next rows that a retained cut sees, and where to go on.
    pub(crate) async fn walk(
        &mut self,
        volume: VolumeId,
        cut: CutId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<(Vec<Row>, Option<(Gfid, Part)>)> {
        let page = self
            .store
            .scan(TREE.under(&volume).after(after.map(|(gfid, part)| (volume, gfid, part)).as_ref()), PAGE)
            .await?;
        let row = |((_, gfid, part), lineage): &(RowKey, Lineage)| {
            Some(Row { gfid: *gfid, part: part.clone(), value: Some(value_at(lineage, cut)?.clone()) })
        };
        Ok((
            page.iter().filter_map(row).collect(),
            page.get(PAGE - 1).map(|((_, gfid, part), _)| (*gfid, part.clone())),
        ))
    }

    /// A row as clients see it.
    pub(super) async fn row<T: Message>(&mut self, key: &RowKey) -> Outcome<Option<T>> {
        let (volume, cut) = self.site.view(key.0)?;
        self.row_at(&(volume, key.1, key.2.clone()), cut).await
    }

    /// At least the first `limit` rows of a span, as clients see them.
    pub(super) async fn rows(
        &mut self,
        volume: VolumeId,
        span: impl Fn(VolumeId) -> Span<RowKey, Lineage>,
        limit: usize,
    ) -> Outcome<Vec<(Part, Bytes)>> {
        let ((volume, shown), mut rows, mut last) = (self.site.view(volume)?, Vec::new(), None);
        let step = limit.clamp(16, PAGE);
        loop {
            let mut page = self.store.scan(span(volume).after(last.as_ref()), step).await?;
            rows.extend(
                page.iter().filter_map(|(key, lineage)| Some((key.2.clone(), value_at(lineage, shown)?.clone()))),
            );
            if page.len() < step || rows.len() >= limit {
                return Ok(rows);
            }
            last = page.pop().map(|(key, _)| key);
        }
    }

    pub(super) async fn put_row<T: Message>(&mut self, key: &RowKey, value: &T) -> Outcome {
        let value = Some(encode(value).into());
        if key.2 == Part::Inode { self.set_inode(key, value).await } else { self.set_row(key, value).await }
    }

    /// Gives a row a value in the present epoch, or ends it.
    pub(super) async fn set_row(&mut self, key: &RowKey, value: Option<Bytes>) -> Outcome {
        let volume = self.site.volume(key.0)?;
        let (epoch, changed) = (volume.epoch, volume.changed);
        let old = self.lineage(key).await?;
        if value_at(&old, epoch) == value.as_ref() {
            return Ok(());
        }
        if changed != epoch {
            self.volume_mut(key.0)?.changed = epoch;
        }
        let earlier = old.iter().filter(|(born, _)| *born != epoch).cloned();
        self.save(key, &old, &earlier.chain([(epoch, value)]).collect()).await
    }

    /// Replaces a row's lineage, less what no cut sees, and keeps the indexes true.
    pub(super) async fn save(&mut self, key: &RowKey, old: &Lineage, new: &Lineage) -> Outcome {
        let (volume, gfid, part) = key;
        let new = &trimmed(new, &self.site.volume(*volume)?.retained().collect::<Vec<_>>());
        if new == old {
            return Ok(());
        }
        for (skip, index) in [(0, || BORN), (1, || COVERING)] as [(usize, fn() -> _); 2] {
            let births = |lineage: &Lineage| lineage.iter().skip(skip).map(|(born, _)| *born).collect::<Vec<_>>();
            let (before, after) = (births(old), births(new));
            for born in before.iter().filter(|born| !after.contains(born)) {
                self.store.delete(index(), &(*volume, *born, *gfid, part.clone()));
            }
            for born in after.iter().filter(|born| !before.contains(born)) {
                self.store.put(index(), &(*volume, *born, *gfid, part.clone()), &());
            }
        }
        if new.is_empty() {
            self.store.delete(TREE, key)
        } else {
            self.store.put(TREE, key, new)
        }

        match *part {
            Part::Shard(index) => {
                self.count_uses(old, new).await?;
                self.note_warmth(*volume, ShardId { gfid: *gfid, index }, old, new)?;
                self.index_shard(*volume, ShardId { gfid: *gfid, index }, old, new)
            }
            Part::Inode => {
                self.sum_reserved(*volume, old, new).await?;
                self.follow_inode(*volume, *gfid, old, new).await
            }
            Part::Quota(QuotaPart::Census) if *gfid == Gfid::ROOT => self.follow_census(*volume, new),
            _ => Ok(()),
        }
    }

    async fn sum_reserved(&mut self, volume: VolumeId, old: &Lineage, new: &Lineage) -> Outcome {
        let reserved =
            |lineage| value_at(lineage, NOW).map_or(Ok(0), |value| parse::<Inode>(value).map(|inode| inode.reserved));
        let (before, after) = (reserved(old)?, reserved(new)?);
        if before != after {
            let sum = self.reserved(volume).await?.saturating_add(after).saturating_sub(before);
            self.store.put(RESERVED, &volume, &sum);
        }
        Ok(())
    }

    /// The next rows that differ between two retained cuts, and where to go on.
    pub(crate) async fn differences(
        &mut self,
        volume: VolumeId,
        (from, to): (CutId, CutId),
        cursor: &Cursor,
    ) -> Outcome<(Vec<Difference>, Option<Cursor>)> {
        let retained: Vec<_> = self.site.volume(volume)?.retained().chain([NOW]).collect();
        if !(retained.contains(&from) && retained.contains(&to)) {
            return Err(shardvol_format::catalog::CatalogError::Superseded);
        }
        let span =
            BORN.under(&volume).after(Some(&cursor.key(volume))).before(&(volume, CutId(to.0.saturating_add(1))));
        let (page, mut found) = (self.store.scan(span, PAGE).await?, Vec::new());
        for ((_, born, gfid, part), ()) in &page {
            let lineage = self.lineage(&(volume, *gfid, part.clone())).await?;
            let (old, new) = (value_at(&lineage, from).cloned(), value_at(&lineage, to).cloned());
            if old != new && entry_at(&lineage, to).is_some_and(|(seen, _)| seen == born) {
                found.push(Difference { gfid: *gfid, part: part.clone(), old, new });
            }
        }
        Ok((found, following(&page)))
    }

    /// Starts dropping the values that only `cut` could see. It must not be retained any more.
    pub(super) async fn forget_cut(&mut self, volume: VolumeId, cut: CutId) -> Outcome {
        let unpruned = &mut self.volume_mut(volume)?.unpruned;
        if unpruned.as_ref().is_none_or(|cursor| cursor.0 > cut) {
            *unpruned = Some(Cursor::after(cut));
        }
        self.prune(Prune { volume }).await
    }

    pub(super) async fn prune(&mut self, Prune { volume }: Prune) -> Outcome {
        let Some(cursor) = self.site.volume(volume)?.unpruned.clone() else { return Ok(()) };
        let page = self.store.scan(COVERING.under(&volume).after(Some(&cursor.key(volume))), PAGE).await?;
        let state = self.volume_mut(volume)?;
        state.unpruned = following(&page);
        let is_releasing = state.is_releasing;
        state.is_releasing &= state.unpruned.is_some();
        for ((_, _, gfid, part), ()) in page {
            let key = (volume, gfid, part);
            let lineage = self.lineage(&key).await?;
            if let (true, Part::Shard(index)) = (is_releasing, &key.2) {
                for value in lineage.iter().rev().skip(1).filter_map(|(_, value)| value.as_ref()) {
                    let row: Shard = parse(value)?;
                    self.note_released(ShardId { gfid, index: *index }, &row);
                }
            }
            self.save(&key, &lineage, &lineage).await?;
        }
        Ok(())
    }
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
