//! Turns quotas on and off. The tree is counted, or cleared of their rows, a page at a time and while it is in use.
//!
//! How far that has got is a row of the tree too. So a restored or promoted volume goes on from where its cut was.

use bytes::Bytes;
use shardvol_format::catalog::{
    AdvanceCensus, CatalogError, Child, Kind, Limits, Part, Place, QuotaError, QuotaPart, Row, SwitchQuotas, Usage,
};
use shardvol_format::stored::rows::{Census, Passed};
use shardvol_format::{CutId, Gfid, VolumeId, decode, encode};

use super::tables::{Lineage, RowKey};
use super::tree::{parse, value_at};
use super::usage::Account;
use super::{NOW, Outcome, PAGE, State};

/// How many accounts one step changes before it ends, since each inode costs as many as it is deep.
const MAX_CHANGES: usize = 2 * PAGE;

fn census_key(volume: VolumeId) -> RowKey {
    (volume, Gfid::ROOT, Part::Quota(QuotaPart::Census))
}

/// Checks that a row from another site can be read back.
pub(super) fn is_sound(part: &QuotaPart, value: &[u8], longest_name: usize) -> bool {
    match part {
        QuotaPart::Census => decode::<Census>(value).is_ok(),
        QuotaPart::Limits(_) => decode::<Limits>(value).is_ok(),
        QuotaPart::Account => decode::<Account>(value).is_ok(),
        QuotaPart::Alias(_, name) => shardvol_format::catalog::check_name(name, longest_name).is_ok(),
    }
}

impl State {
    async fn census(&mut self, volume: VolumeId) -> Outcome<Option<Census>> {
        self.row(&census_key(volume)).await
    }

    /// Keeps `has_quotas` true to its row, however that has come to change.
    pub(super) fn follow_census(&mut self, volume: VolumeId, lineage: &Lineage) -> Outcome {
        let census = value_at(lineage, NOW).map(parse).transpose()?;
        let has_quotas = matches!(census, Some(Census::Counting(_) | Census::Complete));
        if self.has_quotas(volume) != has_quotas {
            self.volume_mut(volume)?.volume.has_quotas = has_quotas;
        }
        Ok(())
    }

    /// Whether the accounts hold an inode.
    pub(super) async fn is_counted(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<bool> {
        Ok(match self.census(volume).await? {
            Some(Census::Counting(Some((last, _)))) => gfid <= last,
            census => census == Some(Census::Complete),
        })
    }

    pub(crate) async fn is_counting(&mut self, volume: VolumeId) -> Outcome<bool> {
        Ok(matches!(self.census(volume).await?, Some(Census::Counting(_))))
    }

    /// Whether `AdvanceCensus` has anything to do.
    pub(crate) async fn is_census_due(&mut self, volume: VolumeId) -> Outcome<bool> {
        Ok(self.check_own_tree(volume).is_ok() && !matches!(self.census(volume).await?, None | Some(Census::Complete)))
    }

    /// Checks that this site may change a volume's rows, though perhaps no client may.
    pub(crate) fn check_own_tree(&self, volume: VolumeId) -> Outcome {
        let state = self.site.volume(volume)?;
        if state.inbound.is_some() {
            Err(CatalogError::IsSecondary { name: state.volume.name.clone() })
        } else if state.volume.is_frozen {
            Err(CatalogError::SwitchingOver)
        } else {
            state.check_idle()
        }
    }

    pub(super) async fn switch_quotas(&mut self, SwitchQuotas { volume, on }: SwitchQuotas) -> Outcome {
        self.check_own_tree(volume)?;
        let census = match (self.census(volume).await?, on) {
            (None, true) => Census::Counting(None),
            (Some(Census::Clearing(_)), true) => return Err(CatalogError::Busy),
            (Some(_), true) => return Err(QuotaError::AlreadyEnabled.into()),
            (None | Some(Census::Clearing(_)), false) => return Err(QuotaError::AlreadyDisabled.into()),
            (Some(_), false) => Census::Clearing(None),
        };
        self.put_row(&census_key(volume), &census).await
    }

    pub(super) async fn advance_census(&mut self, AdvanceCensus { volume }: AdvanceCensus) -> Outcome<bool> {
        self.check_own_tree(volume)?;
        let census = match self.census(volume).await? {
            None | Some(Census::Complete) => return Ok(true),
            Some(Census::Counting(after)) => Some(self.count_page(volume, after).await?),
            Some(Census::Clearing(after)) => self.clear_page(volume, after).await?,
        };
        self.set_row(&census_key(volume), census.as_ref().map(|census| encode(census).into())).await?;
        Ok(matches!(census, None | Some(Census::Complete)))
    }

    async fn count_page(&mut self, volume: VolumeId, after: Passed) -> Outcome<Census> {
        let (rows, following) = self.walk(volume, NOW, after).await?;
        // Names come first. They may move a charge, which goes by the census as it is stored.
        for Row { gfid: parent, part, value } in &rows {
            if let (Part::Entry(name), Some(value)) = (part, value)
                && let Child { gfid, kind } = parse(value)?
                && kind != Kind::Directory
            {
                self.name_found(volume, gfid, &Place { parent: *parent, name: name.clone() }).await?;
            }
        }
        let mut changes = 0;
        for Row { gfid, part, .. } in rows.into_iter().filter(|row| row.part == Part::Inode) {
            let (directory, usage) = self.charged(volume, gfid).await?;
            changes += self.exchange(volume, directory, Usage::default(), usage).await?;
            if changes >= MAX_CHANGES {
                return Ok(Census::Counting(Some((gfid, part))));
            }
        }
        Ok(if following.is_some() { Census::Counting(following) } else { Census::Complete })
    }

    async fn clear_page(&mut self, volume: VolumeId, after: Passed) -> Outcome<Option<Census>> {
        let (rows, following) = self.walk(volume, NOW, after).await?;
        for Row { gfid, part, .. } in rows {
            if matches!(&part, Part::Quota(part) if *part != QuotaPart::Census) {
                self.set_row(&(volume, gfid, part), None).await?;
            }
        }
        Ok(following.is_some().then_some(Census::Clearing(following)))
    }

    /// A row of a cut of `source` as its clone has it, if at all. A clone's GFIDs are in another order, so a walk that
    /// had not ended begins anew.
    pub(super) async fn adopt_quota_row(
        &mut self,
        clone: VolumeId,
        (source, cut): (VolumeId, CutId),
        part: &mut QuotaPart,
        value: Bytes,
    ) -> Outcome<Option<Vec<u8>>> {
        Ok(match part {
            QuotaPart::Census => Some(encode(&match parse(&value)? {
                Census::Counting(_) => Census::Counting(None),
                Census::Complete => Census::Complete,
                Census::Clearing(_) => Census::Clearing(None),
            })),
            QuotaPart::Account => {
                let (Account { parent, usage }, census) =
                    (parse(&value)?, self.row_at(&census_key(source), cut).await?);
                (census == Some(Census::Complete)).then(|| encode(&Account { parent: clone.adopt(parent), usage }))
            }
            QuotaPart::Limits(directory) | QuotaPart::Alias(directory, _) => {
                *directory = clone.adopt(*directory);
                Some(value.into())
            }
        })
    }
}
