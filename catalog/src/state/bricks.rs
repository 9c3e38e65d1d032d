//! Commands on a volume's bricks: their condition, their stamps, and their scrubs.

use shardvol_format::catalog::{CheckStamp, Inspect, Lacks, RaiseStamp, Scrubbed, SetCondition, Volume};
use shardvol_format::{BrickId, VolumeId};

use super::tables::OPEN;
use super::{Outcome, State};

impl State {
    pub(super) async fn set_condition(&mut self, SetCondition { volume, brick, full, down }: SetCondition) -> Outcome {
        if !down && self.site.volume(volume)?.volume.brick(brick).is_some_and(|brick| brick.down) {
            self.note_return(volume, brick).await?;
            // Shards may have been waiting for it.
            let moving = &mut self.volume_mut(volume)?.moving;
            moving.is_due |= moving.round > 0;
        }
        for volume in self.site.family(volume)? {
            let Volume { bricks, retired, .. } = &mut self.volume_mut(volume)?.volume;
            retired.iter_mut().filter(|it| it.brick.id == brick).for_each(|retired| retired.is_given_up &= down);
            let bricks = bricks.iter_mut().chain(retired.iter_mut().map(|retired| &mut retired.brick));
            bricks.filter(|other| other.id == brick).for_each(|brick| (brick.full, brick.down) = (full, down));
        }
        Ok(())
    }

    async fn note_return(&mut self, host: VolumeId, brick: BrickId) -> Outcome {
        for volume in self.site.family(host)? {
            for (key, mut open) in self.store.scan(OPEN.under(&volume), usize::MAX).await? {
                if !open.staged && open.opened.bricks.contains(&brick) && !open.returned.contains(&brick) {
                    open.returned.push(brick);
                    self.store.put(OPEN, &key, &open);
                }
            }
        }
        Ok(())
    }

    /// Closed shards need no mark: a brick serves only the exact version, and audits itself.
    pub(super) async fn check_stamp(&mut self, CheckStamp { volume, brick, stamp }: CheckStamp) -> Outcome<u64> {
        let known = self.site.volume(volume)?.stamps.get(&brick).copied().unwrap_or(0);
        if known > 0 {
            self.note_return(volume, brick).await?;
        }
        for volume in self.site.family(volume)?.into_iter().filter(|_| stamp < known) {
            self.doubt_copies(volume, brick, None)?;
            self.forget_arrivals(volume).await?;
            for ((_, shard), _) in self.store.scan(OPEN.under(&volume), usize::MAX).await? {
                self.lacks(Lacks { volume, shard, brick, version: None }).await?;
            }
        }
        Ok(known)
    }

    pub(super) async fn raise_stamp(&mut self, RaiseStamp { volume, brick, stamp }: RaiseStamp) -> Outcome {
        let known = self.volume_mut(volume)?.stamps.entry(brick).or_default();
        *known = stamp.max(*known);
        Ok(())
    }

    pub(super) async fn inspect(&mut self, Inspect { name, scrub }: Inspect) -> Outcome {
        let state = self.volume_mut(self.site.host(self.site.named(&name)?.volume.id)?.volume.id)?;
        *if scrub { &mut state.scrubs_asked } else { &mut state.audits_asked } += 1;
        Ok(())
    }

    pub(super) async fn scrubbed(&mut self, Scrubbed { volume, brick, progress }: Scrubbed) -> Outcome {
        self.volume_mut(volume)?.scrubs.insert(brick, progress);
        Ok(())
    }
}
