//! Directories' limits, and the check of the commands that could pass one.
//!
//! Only those are checked that add a name or a clone. What a writer reports has been accepted already, and so has all
//! that a session brings.

use shardvol_format::catalog::*;
use shardvol_format::{BLOCK, Gfid, VolumeId, encode};

use super::names::refuse_if;
use super::tables::{RowKey, TREE};
use super::tree::parse;
use super::usage::{Account, account_key};
use super::{Outcome, PAGE, State};

/// All lie under the root, so that they can be listed.
pub(super) fn limits_key(volume: VolumeId, directory: Gfid) -> RowKey {
    (volume, Gfid::ROOT, Part::Quota(QuotaPart::Limits(directory)))
}

/// The quotas that a command may add to, as they were before it.
pub(super) struct Bounds {
    volume: VolumeId,
    quotas: Vec<Quota>,
    creates: bool,
}

impl State {
    pub(super) async fn set_limit(&mut self, SetLimit { volume, directory, measure, limit }: SetLimit) -> Outcome {
        self.check_own_tree(volume)?;
        if !self.has_quotas(volume) {
            return Err(QuotaError::Disabled { name: self.site.volume(volume)?.volume.name.clone() }.into());
        }
        refuse_if(self.inode(volume, directory).await?.kind != Kind::Directory, FsError::NotDirectory)?;
        refuse_if(limit.is_some_and(|limit| limit.hard == 0 || limit.soft_percent > 100), FsError::Invalid)?;
        let key = limits_key(volume, directory);
        let mut limits: Limits = self.row(&key).await?.unwrap_or_default();
        let slot = match measure {
            Measure::Bytes => &mut limits.bytes,
            Measure::Objects => &mut limits.objects,
        };
        std::mem::replace(slot, limit).or(limit).ok_or(QuotaError::NoLimit)?;
        self.set_row(&key, (limits != Limits::default()).then(|| encode(&limits).into())).await
    }

    async fn usage(&mut self, volume: VolumeId, directory: Gfid) -> Outcome<Usage> {
        Ok(self.row::<Account>(&account_key(volume, directory)).await?.map(|account| account.usage).unwrap_or_default())
    }

    /// The next directories that have a limit.
    pub(crate) async fn quotas(&mut self, volume: VolumeId, after: Gfid) -> Outcome<Vec<Quota>> {
        let span = |volume| TREE.under(&(volume, Gfid::ROOT)).after(Some(&limits_key(volume, after)));
        let mut quotas = Vec::new();
        for (part, value) in self.rows(volume, span, PAGE).await? {
            if let Part::Quota(QuotaPart::Limits(directory)) = part {
                quotas.push(Quota { directory, limits: parse(&value)?, usage: self.usage(volume, directory).await? });
            }
        }
        Ok(quotas)
    }

    /// The directory in which an inode counts, and then those above it that have a limit, nearest first.
    pub(crate) async fn quotas_over(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Vec<Quota>> {
        let ((nearest, _), mut quotas) = (self.charged(volume, gfid).await?, Vec::new());
        for (directory, Account { usage, .. }) in self.accounts(volume, nearest).await? {
            let limits = self.row(&limits_key(volume, directory)).await?;
            if limits.is_some() || directory == nearest {
                quotas.push(Quota { directory, limits: limits.unwrap_or_default(), usage });
            }
        }
        Ok(quotas)
    }

    pub(super) async fn bounds(&mut self, command: &Command) -> Outcome<Option<Bounds>> {
        let (volume, gfids, creates) = match command {
            Command::Create(create) | Command::CreateLeased(CreateLeased { create, .. }) => {
                (create.volume, [Some(create.at.parent), None], true)
            }
            Command::Link(Link { volume, at, .. }) => (*volume, [Some(at.parent), None], false),
            Command::Rename(Rename { volume, from, to, how }) if from.parent != to.parent => {
                (*volume, [Some(to.parent), (*how == Renaming::Exchange).then_some(from.parent)], false)
            }
            Command::ReplaceShards(ReplaceShards { file, source: Some(_), .. }) => {
                (file.volume, [Some(file.gfid), None], false)
            }
            _ => return Ok(None),
        };
        if !self.has_quotas(volume) {
            return Ok(None);
        }
        let mut quotas = Vec::new();
        for gfid in gfids.into_iter().flatten() {
            quotas.extend(Box::pin(self.quotas_over(volume, gfid)).await?);
        }
        Ok(Some(Bounds { volume, quotas, creates }))
    }

    /// Refuses a command that has added to a directory which is then over a limit. As in Gluster, nothing can be
    /// created where no block can be written.
    pub(super) async fn check_bounds(&mut self, Bounds { volume, quotas, creates }: Bounds) -> Outcome {
        for before in quotas {
            let after = Quota { usage: self.usage(volume, before.directory).await?, ..before };
            let passes = |measure| {
                before.limit(measure).is_some_and(|limit| after.used(measure) > limit.hard.max(before.used(measure)))
            };
            let is_full = creates && before.room(Measure::Bytes).is_some_and(|room| room < BLOCK as u64);
            refuse_if(is_full || passes(Measure::Bytes) || passes(Measure::Objects), FsError::QuotaExceeded)?;
        }
        Ok(())
    }
}
