//! What a command is applied to. It holds no rules, and gives no part a way to another's tables.

use std::sync::Arc;

use shardvol_format::catalog::{CatalogError, Session};
use shardvol_format::stored::state::{Site, VolumeState};
use shardvol_format::{ClientId, Gfid, SessionId, Timestamp, VolumeId};

use crate::Outcome;
use crate::store::Store;

/// What applying a command tells the node. It stands even if the command is then refused and rolled back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// All clients but the author must forget the inode, and the names in it.
    InodeChanged { volume: VolumeId, gfid: Gfid, author: Option<ClientId> },
    /// A write lease has been left to recovery.
    LeaseAbandoned,
}

#[derive(Default)]
pub(crate) struct Context {
    pub store: Store,
    /// It is copied when it is written, so a refused command is undone by putting the old one back.
    pub site: Arc<Site>,
    /// The leader's time for the entry that is being applied, and that entry's place in the log.
    pub now: Timestamp,
    pub index: u64,
    /// The client whose command is being applied.
    pub author: Option<ClientId>,
    notices: Vec<Notice>,
}

impl Context {
    pub fn over(store: Store) -> Self {
        Self { store, ..Self::default() }
    }

    pub fn site_mut(&mut self) -> &mut Site {
        Arc::make_mut(&mut self.site)
    }

    pub fn volume_mut(&mut self, id: VolumeId) -> Outcome<&mut VolumeState> {
        let volume = self.site_mut().volumes.get_mut(&id);
        volume.map(Arc::make_mut).ok_or_else(|| CatalogError::NoVolume { name: id.to_string() })
    }

    pub fn session_mut(&mut self, id: SessionId) -> Outcome<(VolumeId, &mut Session)> {
        let volume = self.site.session(id)?.0.volume.id;
        Ok((volume, self.volume_mut(volume)?.sessions.get_mut(&id).ok_or(CatalogError::NoSession)?))
    }

    /// Has the clients that cache an inode, or the names in it, told to forget them.
    pub fn end_watches(&mut self, volume: VolumeId, gfid: Gfid) {
        self.notices.push(Notice::InodeChanged { volume, gfid, author: self.author });
    }

    pub fn note_abandoned(&mut self) {
        self.notices.push(Notice::LeaseAbandoned);
    }

    pub fn take_notices(&mut self) -> impl Iterator<Item = Notice> {
        self.notices.drain(..)
    }
}
