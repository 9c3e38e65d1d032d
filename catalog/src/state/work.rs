//! Changes to a whole volume. They go a page of rows at a time, so that none stalls the log, and
//! any leader can finish one that another began. No data is copied.

use shardvol_format::catalog::*;
pub use shardvol_format::stored::state::Work;
use shardvol_format::{CutId, Gfid, ShardId, VolumeId, encode};

use super::tables::{ARRIVALS, DROPPED, HOMES, RESERVED, TREE, WANTED};
use super::tree::parse;
use super::{Cursor, Difference, Outcome, PAGE, State, VolumeState};

impl State {
    pub(super) async fn advance_work(&mut self, Advance { volume }: Advance) -> Outcome<bool> {
        let rest = match self.site.volumes.get(&volume).and_then(|state| state.work.clone()) {
            None => return Ok(true),
            Some(Work::Purge) => return self.purge(volume).await,
            Some(Work::Promote { term }) => self.go_on_promoting(volume, term).await?,
            Some(Work::Restore { cuts, cursor }) => self.go_on_restoring(volume, cuts, &cursor).await?,
            Some(Work::Clone { source, cut, after }) => self.go_on_cloning(volume, source, cut, after).await?,
        };
        let work = &mut self.volume_mut(volume)?.work;
        *work = rest;
        Ok(work.is_none())
    }

    /// Checks that nobody can see a volume change. Its clients leave soon after it is stopped.
    fn check_deserted(&self, state: &VolumeState) -> Outcome {
        state.check_idle()?;
        if state.volume.started {
            Err(CatalogError::NotStopped { name: state.volume.name.clone() })
        } else if self.site.clients_of(state.volume.id).next().is_some() {
            Err(CatalogError::Busy)
        } else {
            Ok(())
        }
    }

    pub(super) async fn restore_snapshot(
        &mut self,
        RestoreSnapshot { volume, snapshot }: RestoreSnapshot,
    ) -> Outcome<String> {
        let state = self.site.volume(volume)?;
        if state.inbound.is_some() {
            return Err(CatalogError::IsSecondary { name: state.volume.name.clone() });
        }
        if state.volume.is_frozen {
            return Err(CatalogError::SwitchingOver);
        }
        self.check_deserted(state)?;
        let (then, now) = (state.snapshot(snapshot)?.cut.id, self.cut_at_rest(volume).await?);
        let name = self.keep_cut(volume, "before-restore", now, None).await?;
        self.volume_mut(volume)?.work = Some(Work::Restore { cuts: (then, now.id), cursor: Cursor::after(then) });
        Ok(name)
    }

    async fn go_on_restoring(
        &mut self,
        volume: VolumeId,
        cuts: (CutId, CutId),
        cursor: &Cursor,
    ) -> Outcome<Option<Work>> {
        let (differences, following) = self.differences(volume, cuts, cursor).await?;
        // An old version does not descend from the present one, and a session must not think so.
        let origin = self.next_generation().await?;
        for Difference { gfid, part, mut old, new } in differences {
            if let (Part::Shard(_), Some(value)) = (&part, &mut old) {
                let (row, now): (Shard, Option<Shard>) = (parse(value)?, new.as_ref().map(parse).transpose()?);
                if now.is_some_and(|now| now.label() == row.label()) {
                    continue;
                }
                *value = encode(&Shard { origin, cloned: None, ..row }).into();
            }
            self.set_row(&(volume, gfid, part), old).await?;
        }
        Ok(following.map(|cursor| Work::Restore { cuts, cursor }))
    }

    pub(super) async fn clone_snapshot(
        &mut self,
        CloneSnapshot { volume: source, snapshot, clone: id, name }: CloneSnapshot,
    ) -> Outcome {
        let (state, host) = (self.site.volume(source)?, Some(self.site.host(source)?.volume.id));
        let Volume {
            replica, code, pools, bricks, draining, retired, mut reconfigured, encryption, own_wrapping, ..
        } = state.volume.clone();
        reconfigured.remove("features.read-only");
        let (volume, cut) = (
            Volume {
                id,
                name,
                replica,
                code,
                pools,
                bricks,
                draining,
                retired,
                reconfigured,
                host,
                encryption,
                own_wrapping,
                ..Volume::default()
            },
            state.snapshot(snapshot)?.cut.id,
        );
        self.site.info().check_name(&volume)?;
        let policies = state.policies.iter().map(|(directory, policy)| (id.adopt(*directory), policy.clone()));
        let (policies, had_policies) = (policies.collect(), state.had_policies);
        self.add_volume(volume, Some(Work::Clone { source, cut, after: None }));
        let clone = self.volume_mut(id)?;
        (clone.policies, clone.had_policies) = (policies, had_policies);
        Ok(())
    }

    async fn go_on_cloning(
        &mut self,
        volume: VolumeId,
        source: VolumeId,
        cut: CutId,
        after: Option<(Gfid, Part)>,
    ) -> Outcome<Option<Work>> {
        let ((rows, after), origin) = (self.walk(source, cut, after).await?, self.next_generation().await?);
        for Row { gfid, mut part, value } in rows {
            if part == Part::Inode
                && self.site.volume(volume)?.had_policies
                && let Some(home) = self.store.get(HOMES, &(source, gfid)).await?
            {
                self.store.put(HOMES, &(volume, volume.adopt(gfid)), &home.map(|directory| volume.adopt(directory)));
            }
            let value = value.unwrap_or_default();
            let value = match &mut part {
                Part::Inode => {
                    parse(&value).map(|inode: Inode| encode(&Inode { parent: volume.adopt(inode.parent), ..inode }))?
                }
                Part::Entry(_) => {
                    parse(&value).map(|child: Child| encode(&Child { gfid: volume.adopt(child.gfid), ..child }))?
                }
                Part::Shard(index) => {
                    let row: Shard = parse(&value)?;
                    encode(&Shard {
                        origin,
                        lender: Some(row.piece(ShardId { gfid, index: *index })),
                        cloned: None,
                        ..row
                    })
                }
                Part::Orphan(orphan) => {
                    *orphan = volume.adopt(*orphan);
                    value.into()
                }
                Part::Xattr(_) => value.into(),
                Part::Quota(part) => match self.adopt_quota_row(volume, (source, cut), part, value).await? {
                    Some(value) => value,
                    None => continue,
                },
            };
            self.set_row(&(volume, volume.adopt(gfid), part), Some(value.into())).await?;
        }
        Ok(after.is_some().then_some(Work::Clone { source, cut, after }))
    }

    pub(super) async fn delete_volume(&mut self, DeleteVolume { name }: DeleteVolume) -> Outcome<VolumeId> {
        let state = self.site.named(&name)?;
        let volume = state.volume.id;
        self.check_deserted(state)?;
        let has_clones = self.site.volumes.values().any(|other| other.volume.host == Some(volume));
        let held = [
            (!state.sessions.is_empty(), "geo-replication sessions"),
            (!state.snapshots.is_empty(), "snapshots"),
            (has_clones, "clones"),
        ];
        if let Some((_, what)) = held.into_iter().find(|(has, _)| *has) {
            return Err(CatalogError::StillHas { name, what: what.to_owned() });
        }
        self.drop_open(volume).await?;
        self.forget_arrivals(volume).await?;
        self.volume_mut(volume)?.work = Some(Work::Purge);
        Ok(volume)
    }

    /// A clone's pieces are collected. Bricks that were the volume's own are out of service by now, and keep theirs.
    async fn purge(&mut self, volume: VolumeId) -> Outcome<bool> {
        let rows = self.store.scan(TREE.under(&volume), PAGE).await?;
        for (key, lineage) in &rows {
            self.save(key, lineage, &Vec::new()).await?;
        }
        let wanted = self.store.scan(WANTED.under(&volume), PAGE).await?;
        wanted.iter().for_each(|(key, ())| self.store.delete(WANTED, key));
        let (mut is_done, own) = (rows.len().max(wanted.len()) < PAGE, self.site.volume(volume)?.volume.clone());
        for brick in own.all_bricks().filter(|_| own.host.is_none()) {
            let dropped = self.store.scan(DROPPED.under(&brick.id), PAGE).await?;
            dropped.iter().for_each(|(key, _)| self.store.delete(DROPPED, key));
            is_done &= dropped.len() < PAGE;
        }
        if is_done {
            self.store.delete(RESERVED, &volume);
            self.store.delete(ARRIVALS, &volume);
            self.site_mut().volumes.remove(&volume);
        }
        Ok(is_done)
    }
}
