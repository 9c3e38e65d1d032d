//! Names, attributes and xattrs by GFID, as the catalog has them. They are answered from memory while the catalog
//! watches them, and the client forgets by itself what its own commands change.
//!
//! It knows nothing of leases, so a file's size and mtime may lag behind its writer's.

use std::sync::Arc;
use std::time::Duration;

use shardvol_format::catalog::{
    AttributeChange, Child, Create, FsError, GetStat, GetXattr, Inode, Link, ListDirectory, ListXattrs, Lookup,
    NewInode, Operation, Place, Remove, Rename, Renaming, SetAttributes, SetXattr, Stat,
};
use shardvol_format::{Gfid, Timestamp};

use super::Shared;
use super::contact::Contact;
use super::machines::known::Name;
use super::reporter::Reporter;
use super::secrecy::Secrecy;
use super::throttle::Throttle;
use super::watches::Watches;
use crate::error::Outcome;

pub(super) struct Names {
    contact: Arc<Contact>,
    secrecy: Arc<Secrecy>,
    throttle: Arc<Throttle>,
    watches: Arc<Watches>,
    reporter: Arc<Reporter>,
}

/// The questions.
impl Names {
    pub fn new(shared: &Shared, reporter: Arc<Reporter>) -> Self {
        let Shared { contact, secrecy, throttle, watches, .. } = shared.clone();
        Self { contact, secrecy, throttle, watches, reporter }
    }

    /// Asks the catalog, whatever is in memory. The inode is as it is stored, and so perhaps encrypted.
    pub async fn fetch_stat(&self, gfid: Gfid) -> Outcome<Stat> {
        self.throttle.pace().await;
        let asked = self.watches.now(|known, now| known.ask(now));
        let question = GetStat { volume: self.contact.volume(), client: self.contact.client(), gfid };
        let stat = self.contact.ask(question).await?;
        self.watches.with(|known| known.learn(asked, &stat));
        Ok(stat)
    }

    /// The same, from memory if it is there.
    pub async fn stat(&self, gfid: Gfid) -> Outcome<Stat> {
        match self.watches.now(|known, now| known.stat(gfid, now)) {
            Some(stat) => Ok(stat),
            None => self.fetch_stat(gfid).await,
        }
    }

    /// Decrypts a stored inode.
    pub fn show(&self, inode: Inode) -> Outcome<Inode> {
        self.secrecy.show_inode(inode)
    }

    pub fn show_stat(&self, stat: Stat) -> Outcome<Stat> {
        Ok(Stat { inode: self.show(stat.inode)?, ..stat })
    }

    async fn lookup(&self, at: Place) -> Outcome<Stat> {
        let (asked, ahead) = match self.watches.now(|known, now| known.name(&at, now)) {
            Name::Present(stat) => return Ok(stat),
            Name::Absent => return Err(FsError::NotFound.into()),
            Name::Unknown { asked, ahead } => (asked, ahead),
        };
        self.throttle.pace().await;
        let question = Lookup { volume: self.contact.volume(), client: self.contact.client(), at: at.clone(), ahead };
        let found = self.contact.ask(question).await?;
        self.watches.with(|known| known.learn_names(asked, &at.name, &found));
        Ok(found.entries.into_iter().next().ok_or(FsError::NotFound)?.1)
    }

    /// Looks a name up, so that its file can be opened even if the name goes meanwhile. The inode is decrypted.
    pub async fn claim(&self, at: Place) -> Outcome<Stat> {
        let before = self.watches.with(|known| known.disownings());
        let stat = self.lookup(self.secrecy.hide_place(at)?).await?;
        self.watches.now(|known, now| known.claim(stat.gfid, before, now));
        self.show_stat(stat)
    }

    pub fn is_claimed(&self, gfid: Gfid) -> bool {
        self.watches.now(|known, now| known.is_claimed(gfid, now))
    }

    pub fn life(&self, gfid: Gfid) -> Duration {
        self.watches.now(|known, now| known.life(gfid, now))
    }

    pub fn name_life(&self, at: &Place, gfid: Gfid) -> Duration {
        let Ok(at) = self.secrecy.hide_place(at.clone()) else { return Duration::ZERO };
        self.watches.now(|known, now| known.name_life(&at, gfid, now))
    }

    pub async fn list(&self, gfid: Gfid, after: Vec<u8>) -> Outcome<Vec<(Vec<u8>, Child)>> {
        self.throttle.pace().await;
        self.watches.now(|known, now| known.note_listed(gfid, now));
        let mut after = self.secrecy.hide_name(after)?;
        loop {
            let page = self.contact.ask(ListDirectory { volume: self.contact.volume(), gfid, after }).await?;
            let Some((last, _)) = page.last() else { return Ok(page) };
            after = last.clone();
            let show = |(name, child): (_, Child)| match self.secrecy.show_name(name) {
                Ok(name) => Some((name, child)),
                Err(error) => {
                    tracing::error!(gfid = %child.gfid, %error, "a name is left out");
                    None
                }
            };
            let shown: Vec<_> = page.into_iter().filter_map(show).collect();
            if !shown.is_empty() {
                return Ok(shown);
            }
        }
    }

    pub async fn xattr(&self, gfid: Gfid, name: Vec<u8>) -> Outcome<Vec<u8>> {
        if self.stat(gfid).await?.inode.xattr_names == 0 {
            return Err(FsError::NoAttribute.into());
        }
        self.throttle.pace().await;
        let (hidden, _) = self.secrecy.hide_xattr(name.clone(), None)?;
        let value = self.contact.ask(GetXattr { volume: self.contact.volume(), gfid, name: hidden }).await?;
        self.secrecy.show_value(&name, value)
    }

    pub async fn xattrs(&self, gfid: Gfid) -> Outcome<Vec<Vec<u8>>> {
        if self.stat(gfid).await?.inode.xattr_names == 0 {
            return Ok(Vec::new());
        }
        self.throttle.pace().await;
        let names = self.contact.ask(ListXattrs { volume: self.contact.volume(), gfid }).await?;
        names.into_iter().map(|name| self.secrecy.show_xattr_name(name)).collect()
    }
}

/// The commands.
impl Names {
    /// Logs a command, and forgets these names and attributes whatever has come of it.
    pub async fn change<O: Operation>(&self, operation: O, places: &[&Place], gfids: &[Gfid]) -> Outcome<O::Reply> {
        self.throttle.pace().await;
        if self.secrecy.has_key() {
            self.contact.tenure_in_force().await?;
        }
        let reply = self.contact.propose(operation).await;
        self.watches.now(|known, now| {
            places.iter().for_each(|at| known.forget_name(at, now));
            gfids.iter().for_each(|gfid| known.forget_attributes(*gfid, now));
        });
        reply
    }

    pub fn creation(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<Create> {
        let at = self.secrecy.hide_place(at)?;
        Ok(Create { volume: self.contact.volume(), at, gfid, new: self.secrecy.hide_new(new)? })
    }

    pub async fn create(&self, gfid: Gfid, at: Place, new: NewInode) -> Outcome<Inode> {
        let create = self.creation(gfid, at, new)?;
        self.show(self.change(create.clone(), &[&create.at], &[]).await?)
    }

    pub async fn link(&self, at: Place, gfid: Gfid) -> Outcome {
        let at = self.secrecy.hide_place(at)?;
        self.reporter.report_usage().await;
        self.change(Link { volume: self.contact.volume(), at: at.clone(), gfid }, &[&at], &[gfid]).await
    }

    pub async fn remove(&self, at: Place, directory: bool, only: Option<(Gfid, Timestamp)>) -> Outcome {
        let at = self.secrecy.hide_place(at)?;
        let removal = Remove { volume: self.contact.volume(), at: at.clone(), directory, only };
        let gfid = self.change(removal, &[&at], &[]).await?;
        self.watches.now(|known, now| known.forget(gfid, now));
        Ok(())
    }

    pub async fn rename(&self, from: Place, to: Place, how: Renaming) -> Outcome<Vec<Gfid>> {
        let from = self.secrecy.hide_place(from)?;
        let to = self.secrecy.hide_place(to)?;
        if from.parent != to.parent {
            self.reporter.report_usage().await;
        }
        let rename = Rename { volume: self.contact.volume(), from: from.clone(), to: to.clone(), how };
        let gfids = self.change(rename, &[&from, &to], &[]).await?;
        self.watches.now(|known, now| gfids.iter().for_each(|gfid| known.forget(*gfid, now)));
        Ok(gfids)
    }

    pub async fn set_attributes(&self, gfid: Gfid, change: AttributeChange) -> Outcome {
        self.change(SetAttributes { volume: self.contact.volume(), gfid, change }, &[], &[gfid]).await
    }

    pub async fn set_xattr(&self, gfid: Gfid, name: Vec<u8>, value: Option<Vec<u8>>, exists: Option<bool>) -> Outcome {
        let (name, value) = self.secrecy.hide_xattr(name, value)?;
        self.change(SetXattr { volume: self.contact.volume(), gfid, name, value, exists }, &[], &[gfid]).await
    }
}
