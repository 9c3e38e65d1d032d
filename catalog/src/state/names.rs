//! Commands on names, with the rules of a local file system.
//!
//! A file that loses its last name becomes an orphan, since a client may still have it open.

use std::collections::BTreeSet;

use shardvol_format::catalog::{
    CatalogError, Child, Create, Destroy, FsError, Inode, Kind, Link, MAX_LINKS, MAX_NAME, MAX_TARGET, Part, Place,
    QuotaPart, Remove, Rename, Renaming, SET_GID, check_name,
};
use shardvol_format::{Gfid, VolumeId};

use super::tables::{RowKey, TREE};
use super::{Outcome, State};

fn entry_key(volume: VolumeId, at: &Place) -> RowKey {
    (volume, at.parent, Part::Entry(at.name.clone()))
}

fn orphan_key(volume: VolumeId, gfid: Gfid) -> RowKey {
    (volume, Gfid::ROOT, Part::Orphan(gfid))
}

pub(super) fn refuse_if(wrong: bool, error: FsError) -> Outcome {
    if wrong { Err(CatalogError::Fs(error)) } else { Ok(()) }
}

impl State {
    /// What a name stands for, once it is known to be a name in a directory.
    pub(crate) async fn child(&mut self, volume: VolumeId, at: &Place) -> Outcome<Option<Child>> {
        refuse_if(self.inode(volume, at.parent).await?.kind != Kind::Directory, FsError::NotDirectory)?;
        check_name(&at.name, self.site.viewed(volume)?.0.volume.room_for(MAX_NAME))?;
        self.row(&entry_key(volume, at)).await
    }

    async fn add_name(&mut self, volume: VolumeId, at: &Place, child: Child) -> Outcome {
        refuse_if(self.child(volume, at).await?.is_some(), FsError::Exists)?;
        self.put_row(&entry_key(volume, at), &child).await?;
        self.touch_directory(volume, at.parent, i32::from(child.kind == Kind::Directory)).await
    }

    async fn drop_name(&mut self, volume: VolumeId, at: &Place, child: Child) -> Outcome {
        self.set_row(&entry_key(volume, at), None).await?;
        self.name_dropped(volume, child.gfid, at).await?;
        self.touch_directory(volume, at.parent, -i32::from(child.kind == Kind::Directory)).await
    }

    async fn touch_directory(&mut self, volume: VolumeId, gfid: Gfid, links: i32) -> Outcome {
        let touch =
            |inode: &mut Inode| (inode.mtime, inode.links) = (inode.ctime, inode.links.saturating_add_signed(links));
        self.change_inode(volume, gfid, touch).await.map(drop)
    }

    pub(super) async fn create(&mut self, Create { volume, at, gfid, mut new }: Create) -> Outcome<Inode> {
        self.check_writable(volume)?;
        let own = &self.site.volume(volume)?.volume;
        let binding = own.encryption.as_ref().map(|_| gfid).filter(|_| new.kind == Kind::File);
        refuse_if(new.target.len() > own.room_for(MAX_TARGET), FsError::NameTooLong)?;
        refuse_if(new.target.is_empty() == (new.kind == Kind::Symlink), FsError::Invalid)?;
        let key = (volume, gfid, Part::Inode);
        refuse_if(gfid == Gfid::default() || !self.lineage(&key).await?.is_empty(), FsError::Invalid)?;
        let is_nameless = at.name.is_empty() && new.kind == Kind::File;
        if is_nameless {
            self.put_row(&orphan_key(volume, gfid), &()).await?;
        } else {
            self.add_name(volume, &at, Child { gfid, kind: new.kind }).await?;
        }
        let parent = self.inode(volume, at.parent).await?;
        if parent.mode & SET_GID != 0 {
            new.gid = parent.gid;
            new.mode |= if new.kind == Kind::Directory { SET_GID } else { 0 };
        }
        let (umask, mut inode) = (new.umask, self.new_inode(volume, new, at.clone())?);
        (inode.links, inode.binding) = (inode.links - u32::from(is_nameless), binding);
        self.inherit(volume, at.parent, gfid, inode, umask).await
    }

    pub(super) async fn link(&mut self, Link { volume, at, gfid }: Link) -> Outcome {
        self.check_writable(volume)?;
        let inode = self.change_inode(volume, gfid, |inode| inode.links = inode.links.saturating_add(1)).await?;
        refuse_if(inode.kind == Kind::Directory, FsError::NotPermitted)?;
        refuse_if(inode.links > MAX_LINKS, FsError::TooManyLinks)?;
        if inode.links == 1 {
            self.set_row(&orphan_key(volume, gfid), None).await?;
        }
        self.add_name(volume, &at, Child { gfid, kind: inode.kind }).await?;
        self.name_given(volume, gfid, &at).await
    }

    pub(super) async fn remove(&mut self, Remove { volume, at, directory, only }: Remove) -> Outcome<Gfid> {
        self.check_writable(volume)?;
        let child = self.child(volume, &at).await?.ok_or(FsError::NotFound)?;
        let is_directory = child.kind == Kind::Directory;
        refuse_if(directory && !is_directory, FsError::NotDirectory)?;
        refuse_if(!directory && is_directory, FsError::IsDirectory)?;
        refuse_if(is_directory && !self.is_empty(volume, child.gfid).await?, FsError::NotEmpty)?;
        if let Some(seen) = only
            && (seen != (child.gfid, self.inode(volume, child.gfid).await?.mtime)
                || self.writer(volume, child.gfid).await?.is_some())
        {
            return Err(CatalogError::SourceChanged);
        }
        self.drop_name(volume, &at, child).await?;
        let inode = self.change_inode(volume, child.gfid, |inode| inode.links = inode.links.saturating_sub(1)).await?;
        match (child.kind, inode.links) {
            (Kind::File, 0) => self.put_row(&orphan_key(volume, child.gfid), &()).await?,
            (Kind::Directory, _) | (_, 0) => self.erase(volume, child.gfid).await?,
            _ => self.keep_home(volume, child.gfid).await?,
        }
        Ok(child.gfid)
    }

    pub(super) async fn is_empty(&mut self, volume: VolumeId, directory: Gfid) -> Outcome<bool> {
        let entries = |volume| TREE.under(&(volume, directory, Part::Entry(Vec::new())));
        Ok(self.rows(volume, entries, 1).await?.is_empty())
    }

    pub(super) async fn rename(&mut self, Rename { volume, from, to, how }: Rename) -> Outcome<Vec<Gfid>> {
        self.check_writable(volume)?;
        let child = self.child(volume, &from).await?.ok_or(FsError::NotFound)?;
        let other = self.child(volume, &to).await?;
        refuse_if(other.is_some() && how == Renaming::Refuse, FsError::Exists)?;
        refuse_if(other.is_none() && how == Renaming::Exchange, FsError::NotFound)?;
        if other == Some(child) {
            return Ok(Vec::new());
        }
        let swapped = other.filter(|_| how == Renaming::Exchange);
        let moves: Vec<_> = [(child, &from, &to)].into_iter().chain(swapped.map(|other| (other, &to, &from))).collect();
        for (child, _, to) in moves.iter().filter(|(child, ..)| child.kind == Kind::Directory) {
            // Rows from another site may lead in a circle.
            let (mut ancestor, mut passed) = (to.parent, BTreeSet::from([child.gfid]));
            while ancestor != Gfid::ROOT {
                refuse_if(!passed.insert(ancestor), FsError::Invalid)?;
                ancestor = self.inode(volume, ancestor).await?.parent;
            }
        }
        if other != swapped {
            self.remove(Remove { volume, at: to.clone(), directory: child.kind == Kind::Directory, only: None })
                .await?;
        }
        for (child, from, _) in &moves {
            self.drop_name(volume, from, *child).await?;
        }
        for (child, _, to) in moves {
            self.add_name(volume, to, child).await?;
            self.name_given(volume, child.gfid, to).await?;
            self.follow_rename(volume, child.gfid).await?;
        }
        Ok([child].iter().chain(&other).map(|child| child.gfid).collect())
    }

    pub(super) async fn destroy(&mut self, Destroy { volume, orphans }: Destroy) -> Outcome {
        for gfid in orphans {
            let key = orphan_key(volume, gfid);
            if self.site.volume(volume)?.inbound.is_none() && self.row::<()>(&key).await?.is_some() {
                self.end_lease(volume, gfid, Vec::new()).await?;
                self.erase(volume, gfid).await?;
                self.set_row(&key, None).await?;
            }
        }
        Ok(())
    }

    /// Ends all rows of an inode.
    async fn erase(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome {
        self.outdate(volume, gfid);
        for (part, _) in self.rows(volume, |volume| TREE.under(&(volume, gfid)), usize::MAX).await? {
            match part {
                Part::Inode => self.set_inode(&(volume, gfid, part), None).await?,
                // It ends once nothing counts in it.
                Part::Quota(QuotaPart::Account) => {}
                _ => self.set_row(&(volume, gfid, part), None).await?,
            }
        }
        Ok(())
    }
}
