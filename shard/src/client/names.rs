//! Names and attributes by GFID. They are answered from memory while the catalog watches them, and
//! the client forgets by itself what its own commands change.

use std::time::Duration;

use shardvol_format::catalog::{
    AttributeChange, Child, Create, FsError, GetStat, GetXattr, Inode, Link, ListDirectory, ListXattrs, Lookup,
    NewInode, Operation, Place, Remove, Rename, Renaming, SetAttributes, SetXattr, Stat,
};
use shardvol_format::{Gfid, Timestamp};

use super::{Client, Core, Handle};
use crate::error::Outcome;

impl Core {
    async fn fetch_stat(&self, gfid: Gfid) -> Outcome<Stat> {
        self.pace().await;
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
        self.pace().await;
        let client = self.standing.borrow().client;
        let found = self.ask(Lookup { volume: self.volume, client, at: at.clone(), ahead }).await?;
        self.known.lock().learn_names(asked, &at.name, &found);
        Ok(found.entries.into_iter().next().ok_or(FsError::NotFound)?.1)
    }

    fn show(&self, stat: Stat) -> Outcome<Stat> {
        Ok(Stat { inode: self.secrecy.show_inode(stat.inode)?, ..stat })
    }

    fn creation(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<Create> {
        Ok(Create { volume: self.volume, at: self.secrecy.hide_place(at)?, gfid, new: self.secrecy.hide_new(new)? })
    }

    /// Logs a command, and forgets these names and attributes whatever has come of it.
    pub(super) async fn change<O: Operation>(
        &self,
        operation: O,
        places: &[&Place],
        gfids: &[Gfid],
    ) -> Outcome<O::Reply> {
        self.pace().await;
        if self.secrecy.has_key() {
            self.in_good_standing().await?;
        }
        let reply = self.propose(operation).await;
        let mut known = self.known.lock();
        places.iter().for_each(|at| known.forget_name(at));
        gfids.iter().for_each(|gfid| known.forget_attributes(*gfid));
        reply
    }
}

impl Client {
    pub async fn lookup(&self, at: Place) -> Outcome<(Gfid, Inode)> {
        let stat = self.claim(at).await?;
        Ok((stat.gfid, self.current(stat).await?))
    }

    /// The same with the size and mtime that the catalog has, so no writer has to give way.
    pub async fn lookup_reported(&self, at: Place) -> Outcome<(Gfid, Inode)> {
        let gfid = self.claim(at).await?.gfid;
        Ok((gfid, self.attributes(gfid).await?))
    }

    /// Looks a name up, so that its file can be opened even if the name goes meanwhile.
    async fn claim(&self, at: Place) -> Outcome<Stat> {
        let disownings = self.core.known.lock().disownings;
        let stat = self.core.lookup(self.core.secrecy.hide_place(at)?).await?;
        self.core.known.lock().claim(stat.gfid, disownings);
        self.core.show(stat)
    }

    pub async fn stat(&self, gfid: Gfid) -> Outcome<Inode> {
        self.current(self.core.show(self.core.stat(gfid).await?)?).await
    }

    /// Only what writes do not change is up to date, so no writer has to give way.
    pub async fn attributes(&self, gfid: Gfid) -> Outcome<Inode> {
        self.core.secrecy.show_inode(self.core.stat(gfid).await?.inode)
    }

    /// How long a cache may keep attributes that it asks for from now on, unless it is told to forget them.
    pub fn cache_life(&self, gfid: Gfid) -> Duration {
        self.core.known.lock().life(gfid)
    }

    /// The same for a name that stands for `gfid`.
    pub fn name_life(&self, at: &Place, gfid: Gfid) -> Duration {
        self.core
            .secrecy
            .hide_place(at.clone())
            .map_or(Duration::ZERO, |at| self.core.known.lock().name_life(&at, gfid))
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

    /// The names of a directory that follow `after`, which is the last one of the page before.
    /// None are left when the reply is empty.
    pub async fn list(&self, gfid: Gfid, after: Vec<u8>) -> Outcome<Vec<(Vec<u8>, Child)>> {
        self.core.pace().await;
        self.core.known.lock().note_listed(gfid);
        let (secrecy, volume) = (&self.core.secrecy, self.core.volume);
        let mut after = secrecy.hide_name(after)?;
        loop {
            let page = self.core.ask(ListDirectory { volume, gfid, after }).await?;
            let Some((last, _)) = page.last() else { return Ok(page) };
            after = last.clone();
            let show = |(name, child): (_, Child)| {
                let name = secrecy.show_name(name);
                Some((
                    name.inspect_err(|error| tracing::error!(gfid = %child.gfid, %error, "a name is left out")).ok()?,
                    child,
                ))
            };
            let shown: Vec<_> = page.into_iter().filter_map(show).collect();
            if !shown.is_empty() {
                return Ok(shown);
            }
        }
    }

    pub async fn create(&self, at: Place, new: NewInode) -> Outcome<(Gfid, Inode)> {
        let gfid = Gfid::random();
        Ok((gfid, self.create_as(gfid, at, new).await?))
    }

    /// The same under a random GFID that the caller has chosen, and so can record beforehand.
    pub async fn create_as(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<Inode> {
        let create = self.core.creation(gfid, at, new)?;
        self.core.secrecy.show_inode(self.core.change(create.clone(), &[&create.at], &[]).await?)
    }

    /// The handle exists before the name does, so that a removal cannot end the file under it.
    pub async fn create_and_open(&self, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        self.create_and_open_as(Gfid::random(), at, new).await
    }

    pub async fn create_and_open_as(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<(Handle, Inode)> {
        let handle = Handle::new(self.clone(), gfid);
        let inode = self.core.create_leased(&handle.file, self.core.creation(gfid, at, new)?).await?;
        Ok((handle, self.core.secrecy.show_inode(inode)?))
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
            Ok((handle, self.core.secrecy.show_inode(inode)?))
        }
    }

    pub async fn link(&self, at: Place, gfid: Gfid) -> Outcome {
        let at = self.core.secrecy.hide_place(at)?;
        self.core.report_usage().await;
        self.core.change(Link { volume: self.core.volume, at: at.clone(), gfid }, &[&at], &[gfid]).await
    }

    pub async fn remove(&self, at: Place, directory: bool) -> Outcome {
        self.remove_only(at, directory, None).await
    }

    /// With `only`, it is refused unless the name stands for that inode, unwritten since that mtime.
    pub async fn remove_only(&self, at: Place, directory: bool, only: Option<(Gfid, Timestamp)>) -> Outcome {
        let at = self.core.secrecy.hide_place(at)?;
        let removal = Remove { volume: self.core.volume, at: at.clone(), directory, only };
        let gfid = self.core.change(removal, &[&at], &[]).await?;
        self.core.known.lock().forget(gfid);
        Ok(())
    }

    /// Returns what had the name `from`, and then what had the name `to`.
    pub async fn rename(&self, from: Place, to: Place, how: Renaming) -> Outcome<Vec<Gfid>> {
        let (from, to) = (self.core.secrecy.hide_place(from)?, self.core.secrecy.hide_place(to)?);
        if from.parent != to.parent {
            self.core.report_usage().await;
        }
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
        if self.core.stat(gfid).await?.inode.xattr_names == 0 {
            return Err(FsError::NoAttribute.into());
        }
        self.core.pace().await;
        let (hidden, _) = self.core.secrecy.hide_xattr(name.clone(), None)?;
        let value = self.core.ask(GetXattr { volume: self.core.volume, gfid, name: hidden }).await?;
        self.core.secrecy.show_value(&name, value)
    }

    pub async fn xattrs(&self, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        if self.core.stat(gfid).await?.inode.xattr_names == 0 {
            return Ok(Vec::new());
        }
        self.core.pace().await;
        let names = self.core.ask(ListXattrs { volume: self.core.volume, gfid }).await?;
        names.into_iter().map(|name| self.core.secrecy.show_xattr_name(name)).collect()
    }

    /// Sets an xattr, or removes it. `exists` is what must be true of it beforehand.
    pub async fn set_xattr(&self, gfid: Gfid, name: Vec<u8>, value: Option<Vec<u8>>, exists: Option<bool>) -> Outcome {
        let (name, value) = self.core.secrecy.hide_xattr(name, value)?;
        self.core.change(SetXattr { volume: self.core.volume, gfid, name, value, exists }, &[], &[gfid]).await
    }
}
