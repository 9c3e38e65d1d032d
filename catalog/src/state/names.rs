//! Commands on names, attributes and xattrs, with the rules of a local file system.
//!
//! A file that loses its last name becomes an orphan, since a client may still have it open.

use shardvol_wire::catalog::{
    CatalogError, Child, Create, Destroy, FsError, Inode, Kind, Link, MAX_NAME, MAX_XATTR, NewInode, Part, Place,
    Remove, Rename, SetAttributes, SetXattr,
};
use shardvol_wire::{Gfid, VolumeId};

use super::tables::{RowKey, TREE};
use super::{Outcome, State};

const SET_GID: u16 = 0o2000;
const MODE_BITS: u16 = 0o7777;
/// The limit of Linux, less the terminator.
const MAX_TARGET: usize = 4095;

fn entry_key(volume: VolumeId, at: &Place) -> RowKey {
    (volume, at.parent, Part::Entry(at.name.clone()))
}

fn refuse_if(wrong: bool, error: FsError) -> Outcome {
    if wrong { Err(CatalogError::Fs(error)) } else { Ok(()) }
}

impl State {
    pub(crate) async fn inode(&mut self, volume: VolumeId, gfid: Gfid) -> Outcome<Inode> {
        Ok(self.row(&(volume, gfid, Part::Inode)).await?.ok_or(FsError::NotFound)?)
    }

    /// Changes an inode, and with it its ctime.
    pub(super) async fn change_inode(
        &mut self,
        volume: VolumeId,
        gfid: Gfid,
        change: impl FnOnce(&mut Inode),
    ) -> Outcome<Inode> {
        let mut inode = Inode { ctime: self.now, ..self.inode(volume, gfid).await? };
        change(&mut inode);
        self.put_row(&(volume, gfid, Part::Inode), &inode).await.map(|()| inode)
    }

    pub(super) fn new_inode(&self, volume: VolumeId, new: NewInode, parent: Gfid) -> Outcome<Inode> {
        let (NewInode { kind, mode, uid, gid, target }, now) = (new, self.now);
        let is_directory = kind == Kind::Directory;
        Ok(Inode {
            kind,
            mode: mode & MODE_BITS,
            uid,
            gid,
            links: 1 + u32::from(is_directory),
            size: target.len() as u64,
            atime: now,
            mtime: now,
            ctime: now,
            shard_size: if kind == Kind::File { self.site.volume(volume)?.volume.options().shard_size } else { 0 },
            parent: is_directory.then_some(parent),
            target,
        })
    }

    /// What a name stands for, once it is known to be a name in a directory.
    pub(super) async fn child(&mut self, volume: VolumeId, at: &Place) -> Outcome<Option<Child>> {
        refuse_if(self.inode(volume, at.parent).await?.kind != Kind::Directory, FsError::NotDirectory)?;
        refuse_if(at.name.len() > MAX_NAME, FsError::NameTooLong)?;
        let is_special = matches!(&at.name[..], b"" | b"." | b"..");
        refuse_if(is_special || at.name.contains(&b'/') || at.name.contains(&0), FsError::Invalid)?;
        self.row(&entry_key(volume, at)).await
    }

    async fn add_name(&mut self, volume: VolumeId, at: &Place, child: Child) -> Outcome {
        refuse_if(self.child(volume, at).await?.is_some(), FsError::Exists)?;
        self.put_row(&entry_key(volume, at), &child).await?;
        self.touch_directory(volume, at.parent, i32::from(child.kind == Kind::Directory)).await
    }

    async fn drop_name(&mut self, volume: VolumeId, at: &Place, child: Child) -> Outcome {
        self.set_row(&entry_key(volume, at), None).await?;
        self.touch_directory(volume, at.parent, -i32::from(child.kind == Kind::Directory)).await
    }

    async fn touch_directory(&mut self, volume: VolumeId, gfid: Gfid, links: i32) -> Outcome {
        let touch =
            |inode: &mut Inode| (inode.mtime, inode.links) = (inode.ctime, inode.links.saturating_add_signed(links));
        self.change_inode(volume, gfid, touch).await.map(drop)
    }

    pub(super) async fn create(&mut self, Create { volume, at, gfid, mut new }: Create) -> Outcome<Inode> {
        self.check_writable(volume)?;
        refuse_if(new.target.len() > MAX_TARGET, FsError::NameTooLong)?;
        refuse_if(new.target.is_empty() == (new.kind == Kind::Symlink), FsError::Invalid)?;
        let key = (volume, gfid, Part::Inode);
        refuse_if(gfid == Gfid::default() || !self.lineage(&key).await?.is_empty(), FsError::Invalid)?;
        self.add_name(volume, &at, Child { gfid, kind: new.kind }).await?;
        let parent = self.inode(volume, at.parent).await?;
        if parent.mode & SET_GID != 0 {
            new.gid = parent.gid;
            new.mode |= if new.kind == Kind::Directory { SET_GID } else { 0 };
        }
        let inode = self.new_inode(volume, new, at.parent)?;
        self.put_row(&key, &inode).await.map(|()| inode)
    }

    pub(super) async fn link(&mut self, Link { volume, at, gfid }: Link) -> Outcome {
        self.check_writable(volume)?;
        let inode = self.change_inode(volume, gfid, |inode| inode.links = inode.links.saturating_add(1)).await?;
        refuse_if(inode.kind == Kind::Directory, FsError::NotPermitted)?;
        refuse_if(inode.links == 1, FsError::NotFound)?;
        self.add_name(volume, &at, Child { gfid, kind: inode.kind }).await
    }

    pub(super) async fn remove(&mut self, Remove { volume, at, directory }: Remove) -> Outcome {
        self.check_writable(volume)?;
        let child = self.child(volume, &at).await?.ok_or(FsError::NotFound)?;
        let is_directory = child.kind == Kind::Directory;
        refuse_if(directory && !is_directory, FsError::NotDirectory)?;
        refuse_if(!directory && is_directory, FsError::IsDirectory)?;
        refuse_if(is_directory && !self.is_empty(volume, child.gfid).await?, FsError::NotEmpty)?;
        self.drop_name(volume, &at, child).await?;
        let inode = self.change_inode(volume, child.gfid, |inode| inode.links = inode.links.saturating_sub(1)).await?;
        match (child.kind, inode.links) {
            (Kind::File, 0) => self.put_row(&(volume, Gfid::ROOT, Part::Orphan(child.gfid)), &()).await,
            (Kind::Directory, _) | (_, 0) => self.erase(volume, child.gfid).await,
            _ => Ok(()),
        }
    }

    pub(super) async fn is_empty(&mut self, volume: VolumeId, directory: Gfid) -> Outcome<bool> {
        let entries = || TREE.under(&(volume, directory, Part::Entry(Vec::new())));
        Ok(self.rows(volume, entries, 1).await?.is_empty())
    }

    pub(super) async fn rename(&mut self, Rename { volume, from, to, replace }: Rename) -> Outcome {
        self.check_writable(volume)?;
        let child = self.child(volume, &from).await?.ok_or(FsError::NotFound)?;
        let (replaced, directory) = (self.child(volume, &to).await?, child.kind == Kind::Directory);
        refuse_if(replaced.is_some() && !replace, FsError::Exists)?;
        if replaced == Some(child) {
            return Ok(());
        }
        let mut ancestor = to.parent;
        while directory && ancestor != Gfid::ROOT {
            refuse_if(ancestor == child.gfid, FsError::Invalid)?;
            ancestor = self.inode(volume, ancestor).await?.parent.unwrap_or(Gfid::ROOT);
        }
        if replaced.is_some() {
            self.remove(Remove { volume, at: to.clone(), directory }).await?;
        }
        self.drop_name(volume, &from, child).await?;
        self.add_name(volume, &to, child).await?;
        self.change_inode(volume, child.gfid, |inode| inode.parent = directory.then_some(to.parent)).await.map(drop)
    }

    pub(super) async fn set_attributes(&mut self, SetAttributes { volume, gfid, change }: SetAttributes) -> Outcome {
        self.check_writable(volume)?;
        let set = |inode: &mut Inode| {
            inode.mode = change.mode.unwrap_or(inode.mode) & MODE_BITS;
            inode.uid = change.uid.unwrap_or(inode.uid);
            inode.gid = change.gid.unwrap_or(inode.gid);
            inode.atime = change.atime.unwrap_or(inode.atime);
            inode.mtime = change.mtime.unwrap_or(inode.mtime);
        };
        self.change_inode(volume, gfid, set).await.map(drop)
    }

    pub(super) async fn set_xattr(&mut self, SetXattr { volume, gfid, name, value, exists }: SetXattr) -> Outcome {
        self.check_writable(volume)?;
        refuse_if(name.is_empty() || name.contains(&0), FsError::Invalid)?;
        refuse_if(
            name.len() > MAX_NAME || value.as_ref().is_some_and(|value| value.len() > MAX_XATTR),
            FsError::TooLarge,
        )?;
        self.change_inode(volume, gfid, |_| {}).await?;
        let key = (volume, gfid, Part::Xattr(name));
        match (self.row::<Vec<u8>>(&key).await?.is_some(), exists, value) {
            (true, Some(false), _) => Err(FsError::Exists.into()),
            (false, Some(true), _) => Err(FsError::NoAttribute.into()),
            (_, _, Some(value)) => self.put_row(&key, &value).await,
            (_, _, None) => self.set_row(&key, None).await,
        }
    }

    pub(super) async fn destroy(&mut self, Destroy { volume, orphans }: Destroy) -> Outcome {
        for gfid in orphans {
            let key = (volume, Gfid::ROOT, Part::Orphan(gfid));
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
        for (part, _) in self.rows(volume, || TREE.under(&(volume, gfid)), usize::MAX).await? {
            self.set_row(&(volume, gfid, part), None).await?;
        }
        Ok(())
    }
}
