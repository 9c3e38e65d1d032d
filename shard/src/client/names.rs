//! Names and attributes by GFID. They are answered from memory while the catalog watches them, and
//! the client forgets by itself what its own commands change.

use std::time::Duration;

use shardvol_wire::Gfid;
use shardvol_wire::catalog::{
    AttributeChange, Child, Create, FsError, GetStat, GetXattr, Inode, Link, ListDirectory, ListXattrs, Lookup,
    NewInode, Operation, Place, Remove, Rename, Renaming, SetAttributes, SetXattr, Stat,
};

use super::{Client, Core, Handle};
use crate::error::Outcome;

impl Core {
    async fn fetch_stat(&self, gfid: Gfid) -> Outcome<Stat> {
        let (asked, client) = (self.known.lock().ask(), self.standing.borrow().client);
        let stat = self.ask(GetStat { volume: self.volume, client, gfid }).await?;
        self.known.lock().learn(asked, &stat);
        Ok(stat)
    }

    async fn stat(&self, gfid: Gfid) -> Outcome<Stat> {
        let known = self.known.lock().stat(gfid);
        match known {
            Some(stat) => Ok(stat),
            None => self.fetch_stat(gfid).await,
        }
    }

    async fn lookup(&self, at: Place) -> Outcome<Stat> {
        let (asked, ahead) = {
            let known = self.known.lock();
            if let Some(name) = known.name(&at)
                && let Some(stat) = known.stat(name.ok_or(FsError::NotFound)?)
            {
                return Ok(stat);
            }
            (known.ask(), known.is_listed(at.parent))
        };
        let client = self.standing.borrow().client;
        let found = self.ask(Lookup { volume: self.volume, client, at: at.clone(), ahead }).await?;
        self.known.lock().learn_names(asked, &at.name, &found);
        Ok(found.entries.into_iter().next().ok_or(FsError::NotFound)?.1)
    }

    /// Logs a command, and forgets these names and attributes whatever has come of it.
    pub(super) async fn change<O: Operation>(
        &self,
        operation: O,
        places: &[&Place],
        gfids: &[Gfid],
    ) -> Outcome<O::Reply> {
        let reply = self.propose(operation).await;
        let mut known = self.known.lock();
        places.iter().for_each(|at| known.forget_name(at));
        gfids.iter().for_each(|gfid| known.forget_attributes(*gfid));
        reply
    }
}

impl Client {
    pub async fn lookup(&self, at: Place) -> Outcome<(Gfid, Inode)> {
        let disownings = self.core.known.lock().disownings;
        let stat = self.core.lookup(at).await?;
        self.core.known.lock().claim(stat.gfid, disownings);
        Ok((stat.gfid, self.current(stat).await?))
    }

    pub async fn stat(&self, gfid: Gfid) -> Outcome<Inode> {
        self.current(self.core.stat(gfid).await?).await
    }

    /// Only what writes do not change is up to date, so no writer has to give way.
    pub async fn attributes(&self, gfid: Gfid) -> Outcome<Inode> {
        Ok(self.core.stat(gfid).await?.inode)
    }

    /// How long a cache may keep attributes that it asks for from now on, unless it is told to forget them.
    pub fn cache_life(&self, gfid: Gfid) -> Duration {
        self.core.known.lock().life(gfid)
    }

    /// The same for a name that stands for `gfid`.
    pub fn name_life(&self, at: &Place, gfid: Gfid) -> Duration {
        self.core.known.lock().name_life(at, gfid)
    }

    /// Adds what a writer knows of the file. Another client's lease is recalled for it.
    async fn current(&self, mut stat: Stat) -> Outcome<Inode> {
        let Some(lease) = stat.writer else { return Ok(stat.inode) };
        if self.core.ledger.lock().bring_up_to_date(stat.gfid, lease, &mut stat.inode) {
            return Ok(stat.inode);
        }
        let file = self.core.use_file(stat.gfid);
        let mut turn = file.turn.lock().await;
        let Inode { size, blocks, reserved, mtime, ctime, .. } =
            self.core.inode_under(self.core.hold(&file, &mut turn, false).await?);
        Ok(Inode { size, blocks, reserved, mtime, ctime: ctime.max(stat.inode.ctime), ..stat.inode })
    }

    /// The next names of a directory, in order. None are left when the reply is empty.
    pub async fn list(&self, gfid: Gfid, after: Vec<u8>) -> Outcome<Vec<(Vec<u8>, Child)>> {
        self.core.known.lock().note_listed(gfid);
        self.core.ask(ListDirectory { volume: self.core.volume, gfid, after }).await
    }

    pub async fn create(&self, at: Place, new: NewInode) -> Outcome<(Gfid, Inode)> {
        let gfid = Gfid::random();
        Ok((gfid, self.create_as(gfid, at, new).await?))
    }

    /// The same under a random GFID that the caller has chosen, and so can record beforehand.
    pub async fn create_as(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<Inode> {
        self.core.change(Create { volume: self.core.volume, at: at.clone(), gfid, new }, &[&at], &[]).await
    }

    /// The handle exists before the name does, so that a removal cannot end the file under it.
    pub async fn create_and_open(&self, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        self.create_and_open_as(Gfid::random(), at, new).await
    }

    pub async fn create_and_open_as(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        let handle = Handle::new(self.clone(), gfid);
        let create = Create { volume: self.core.volume, at, gfid: handle.gfid(), new };
        self.core.create_leased(&handle.file, create).await.map(|inode| (handle, inode))
    }

    pub async fn open(&self, gfid: Gfid) -> Outcome<Handle> {
        Ok(self.open_with_attributes(gfid).await?.0)
    }

    pub async fn open_with_attributes(&self, gfid: Gfid) -> Outcome<(Handle, Inode)> {
        let handle = Handle::new(self.clone(), gfid);
        let is_claimed = self.core.known.lock().is_claimed(gfid);
        let inode = self.core.fetch_stat(gfid).await?.inode;
        // With no name, no other handle and no claim, the file may be ended at any moment.
        if inode.links == 0 && !handle.is_shared() && !is_claimed {
            Err(FsError::NotFound.into())
        } else {
            Ok((handle, inode))
        }
    }

    pub async fn link(&self, at: Place, gfid: Gfid) -> Outcome {
        self.core.change(Link { volume: self.core.volume, at: at.clone(), gfid }, &[&at], &[gfid]).await
    }

    pub async fn remove(&self, at: Place, directory: bool) -> Outcome {
        let gfid =
            self.core.change(Remove { volume: self.core.volume, at: at.clone(), directory }, &[&at], &[]).await?;
        self.core.known.lock().forget(gfid);
        Ok(())
    }

    /// Returns what had the name `from`, and then what had the name `to`.
    pub async fn rename(&self, from: Place, to: Place, how: Renaming) -> Outcome<Vec<Gfid>> {
        let rename = Rename { volume: self.core.volume, from: from.clone(), to: to.clone(), how };
        let gfids = self.core.change(rename, &[&from, &to], &[]).await?;
        gfids.iter().for_each(|gfid| self.core.known.lock().forget(*gfid));
        Ok(gfids)
    }

    pub async fn set_attributes(&self, gfid: Gfid, change: AttributeChange) -> Outcome {
        let (sets_mtime, command) = (change.mtime.is_some(), SetAttributes { volume: self.core.volume, gfid, change });
        if !sets_mtime || self.core.fetch_stat(gfid).await?.writer.is_none() {
            return self.core.change(command, &[], &[gfid]).await;
        }
        // An earlier write must not bring its own mtime afterwards.
        let file = self.core.use_file(gfid);
        let mut turn = file.turn.lock().await;
        self.core.settle(&mut turn).await?;
        self.core.hold(&file, &mut turn, false).await?;
        self.core.change(command, &[], &[gfid]).await?;
        self.core.settle(&mut turn).await
    }

    pub async fn truncate(&self, gfid: Gfid, size: u64) -> Outcome {
        self.core.truncate(&self.core.use_file(gfid), |_| size, u64::MAX).await
    }

    pub async fn xattr(&self, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
        if self.attributes(gfid).await?.xattr_names == 0 {
            return Err(FsError::NoAttribute.into());
        }
        self.core.ask(GetXattr { volume: self.core.volume, gfid, name }).await
    }

    pub async fn xattrs(&self, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        if self.attributes(gfid).await?.xattr_names == 0 {
            return Ok(Vec::new());
        }
        self.core.ask(ListXattrs { volume: self.core.volume, gfid }).await
    }

    /// Sets an xattr, or removes it. `exists` is what must be true of it beforehand.
    pub async fn set_xattr(&self, gfid: Gfid, name: Vec<u8>, value: Option<Vec<u8>>, exists: Option<bool>) -> Outcome {
        self.core.change(SetXattr { volume: self.core.volume, gfid, name, value, exists }, &[], &[gfid]).await
    }
}
