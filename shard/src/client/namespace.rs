//! A client's calls on names and attributes. `Names` has what the catalog knows, and this adds what takes a lease.
//!
//! Attributes show all writes so far, of any client, unless the call says otherwise.

use std::time::Duration;

use shardvol_format::catalog::{AttributeChange, Child, FsError, Inode, NewInode, Place, Renaming, Stat};
use shardvol_format::{Gfid, Timestamp};

use super::machines::lease::Access;
use super::{Client, Core, Handle};
use crate::error::Outcome;

impl Client {
    pub async fn lookup(&self, at: Place) -> Outcome<(Gfid, Inode)> {
        let stat = self.core.names.claim(at).await?;
        Ok((stat.gfid, self.current(stat).await?))
    }

    /// The same with the size and mtime that the catalog has, so no writer has to give way.
    pub async fn lookup_reported(&self, at: Place) -> Outcome<(Gfid, Inode)> {
        let gfid = self.core.names.claim(at).await?.gfid;
        Ok((gfid, self.attributes(gfid).await?))
    }

    pub async fn stat(&self, gfid: Gfid) -> Outcome<Inode> {
        let stored = self.core.names.stat(gfid).await?;
        self.current(self.core.names.show_stat(stored)?).await
    }

    /// Only what writes do not change is up to date, so no writer has to give way.
    pub async fn attributes(&self, gfid: Gfid) -> Outcome<Inode> {
        self.core.names.show(self.core.names.stat(gfid).await?.inode)
    }

    /// How long a cache may keep attributes that it asks for from now on, unless it is told to forget them.
    pub fn cache_life(&self, gfid: Gfid) -> Duration {
        self.core.names.life(gfid)
    }

    /// The same for a name that stands for `gfid`.
    pub fn name_life(&self, at: &Place, gfid: Gfid) -> Duration {
        self.core.names.name_life(at, gfid)
    }

    /// Adds what a writer knows of the file. Another client's lease is recalled for it.
    async fn current(&self, mut stat: Stat) -> Outcome<Inode> {
        let Core { leases, shared, .. } = &*self.core;
        let Some(lease) = stat.writer else { return Ok(stat.inode) };
        if shared.writes.ledger().bring_up_to_date(stat.gfid, lease, &mut stat.inode) {
            return Ok(stat.inode);
        }
        let file = leases.use_file(stat.gfid);
        let mut turn = file.turn().lock().await;
        let lease = leases.hold(&file, &mut turn, Access::Read).await?;
        let Inode { size, blocks, reserved, mtime, ctime, .. } = shared.writes.inode_under(lease);
        Ok(Inode { size, blocks, reserved, mtime, ctime: ctime.max(stat.inode.ctime), ..stat.inode })
    }

    /// The names of a directory that follow `after`, which is the last one of the page before.
    /// None are left when the reply is empty.
    pub async fn list(&self, gfid: Gfid, after: Vec<u8>) -> Outcome<Vec<(Vec<u8>, Child)>> {
        self.core.names.list(gfid, after).await
    }

    pub async fn create(&self, at: Place, new: NewInode) -> Outcome<(Gfid, Inode)> {
        let gfid = Gfid::random();
        Ok((gfid, self.core.names.create(gfid, at, new).await?))
    }

    /// The same under a random GFID that the caller has chosen, and so can record beforehand.
    pub async fn create_as(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<Inode> {
        self.core.names.create(gfid, at, new).await
    }

    /// The handle exists before the name does, so that a removal cannot end the file under it.
    pub async fn create_and_open(&self, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        self.create_and_open_as(Gfid::random(), at, new).await
    }

    pub async fn create_and_open_as(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        let Core { names, leases, .. } = &*self.core;
        let handle = Handle::new(self.clone(), gfid);
        let inode = leases.create_leased(handle.file(), names.creation(gfid, at, new)?).await?;
        Ok((handle, names.show(inode)?))
    }

    pub async fn open(&self, gfid: Gfid) -> Outcome<Handle> {
        Ok(self.open_with_attributes(gfid).await?.0)
    }

    pub async fn open_with_attributes(&self, gfid: Gfid) -> Outcome<(Handle, Inode)> {
        let handle = Handle::new(self.clone(), gfid);
        let is_claimed = self.core.names.is_claimed(gfid);
        let inode = self.core.names.fetch_stat(gfid).await?.inode;
        // With no name, no other handle and no claim, the file may be ended at any moment.
        if inode.links == 0 && !handle.file().is_shared() && !is_claimed {
            Err(FsError::NotFound.into())
        } else {
            Ok((handle, self.core.names.show(inode)?))
        }
    }

    pub async fn link(&self, at: Place, gfid: Gfid) -> Outcome {
        self.core.names.link(at, gfid).await
    }

    pub async fn remove(&self, at: Place, directory: bool) -> Outcome {
        self.core.names.remove(at, directory, None).await
    }

    /// With `only`, it is refused unless the name stands for that inode, unwritten since that mtime.
    pub async fn remove_only(&self, at: Place, directory: bool, only: Option<(Gfid, Timestamp)>) -> Outcome {
        self.core.names.remove(at, directory, only).await
    }

    /// Returns what had the name `from`, and then what had the name `to`.
    pub async fn rename(&self, from: Place, to: Place, how: Renaming) -> Outcome<Vec<Gfid>> {
        self.core.names.rename(from, to, how).await
    }

    pub async fn set_attributes(&self, gfid: Gfid, change: AttributeChange) -> Outcome {
        let Core { names, leases, .. } = &*self.core;
        if change.mtime.is_none() || names.fetch_stat(gfid).await?.writer.is_none() {
            return names.set_attributes(gfid, change).await;
        }
        // An earlier write must not bring its own mtime afterwards.
        let file = leases.use_file(gfid);
        let mut turn = file.turn().lock().await;
        leases.settle(&mut turn).await?;
        leases.hold(&file, &mut turn, Access::Read).await?;
        names.set_attributes(gfid, change).await?;
        leases.settle(&mut turn).await
    }

    pub async fn truncate(&self, gfid: Gfid, size: u64) -> Outcome {
        self.core.writer.truncate(&self.core.leases.use_file(gfid), |_| size, u64::MAX).await
    }

    pub async fn xattr(&self, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
        self.core.names.xattr(gfid, name).await
    }

    pub async fn xattrs(&self, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        self.core.names.xattrs(gfid).await
    }

    /// Sets an xattr, or removes it. `exists` is what must be true of it beforehand.
    pub async fn set_xattr(&self, gfid: Gfid, name: Vec<u8>, value: Option<Vec<u8>>, exists: Option<bool>) -> Outcome {
        self.core.names.set_xattr(gfid, name, value, exists).await
    }
}
