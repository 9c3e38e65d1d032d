//! Keeps a file with several names counted in a directory that has one of them.
//!
//! A file counts at its *home*, the place in its inode. Under quotas it keeps that for as long as it has the name, and
//! its other names are listed as *aliases*, so that one can take over.

use shardvol_format::catalog::{Child, Inode, Part, Place, QuotaPart};
use shardvol_format::{Gfid, VolumeId};

use super::tables::{RowKey, TREE};
use super::{Outcome, State};

fn alias_key(volume: VolumeId, gfid: Gfid, at: &Place) -> RowKey {
    (volume, gfid, Part::Quota(QuotaPart::Alias(at.parent, at.name.clone())))
}

impl State {
    /// An inode's home, unless it has lost that name.
    async fn home(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Option<Place>> {
        let Some(Inode { parent, name, .. }) = self.row(&(volume, gfid, Part::Inode)).await? else { return Ok(None) };
        let child = self.row::<Child>(&(volume, parent, Part::Entry(name.clone()))).await?;
        Ok(child.filter(|child| child.gfid == gfid).map(|_| Place { parent, name }))
    }

    /// Takes note that an inode has been given a name.
    pub(super) async fn name_given(&mut self, volume: VolumeId, gfid: Gfid, at: &Place) -> Outcome {
        if self.has_quotas(volume) && self.home(volume, gfid).await?.is_some() {
            self.change_inode(volume, gfid, |_| {}).await?;
            return Box::pin(self.name_found(volume, gfid, at)).await;
        }
        self.change_inode(volume, gfid, |inode| (inode.parent, inode.name) = (at.parent, at.name.clone()))
            .await
            .map(drop)
    }

    /// Makes a name that an inode has an alias, or its home if it has none.
    pub(super) async fn name_found(&mut self, volume: VolumeId, gfid: Gfid, at: &Place) -> Outcome {
        match self.home(volume, gfid).await? {
            Some(home) if home == *at => Ok(()),
            Some(_) => self.put_row(&alias_key(volume, gfid, at), &()).await,
            None => {
                let key = (volume, gfid, Part::Inode);
                let Some(inode) = self.row::<Inode>(&key).await? else { return Ok(()) };
                self.name_dropped(volume, gfid, at).await?;
                self.put_row(&key, &Inode { parent: at.parent, name: at.name.clone(), ..inode }).await
            }
        }
    }

    pub(super) async fn name_dropped(&mut self, volume: VolumeId, gfid: Gfid, at: &Place) -> Outcome {
        if self.has_quotas(volume) { self.set_row(&alias_key(volume, gfid, at), None).await } else { Ok(()) }
    }

    /// Has an alias take over, if the name that a file has lost was its home.
    pub(super) async fn keep_home(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome {
        if !self.has_quotas(volume) {
            return Ok(());
        }
        let first = alias_key(volume, gfid, &Place { parent: Gfid::default(), name: Vec::new() });
        match self.rows(volume, |volume| TREE.under(&(volume, gfid)).from(&first), 1).await?.into_iter().next() {
            Some((Part::Quota(QuotaPart::Alias(parent, name)), _)) => {
                Box::pin(self.name_found(volume, gfid, &Place { parent, name })).await
            }
            _ => Ok(()),
        }
    }
}
