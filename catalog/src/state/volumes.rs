//! Commands on the site's layout: nodes, tokens, volumes, options and attached clients.

use std::collections::BTreeMap;
use std::sync::Arc;

use shardvol_wire::catalog::{
    AddNode, Attach, CatalogError, CreateVolume, Detach, Enrol, FsError, Invite, Kind, Leased, NewInode, Part,
    SetOptions, StartVolume, Volume,
};
use shardvol_wire::{CutId, Gfid, InvitationId};

use super::site::Invitation;
use super::tables::WRITERS;
use super::{Outcome, State, VolumeState};

/// A day: long enough to carry a token to another site.
const TOKEN_LIFE_S: i64 = 24 * 60 * 60;

impl State {
    pub(super) async fn add_node(&mut self, AddNode { node }: AddNode) -> Outcome {
        if self.site.nodes.values().any(|other| other.address == node.address && other.id != node.id) {
            return Err(CatalogError::AddressInUse { address: node.address });
        }
        self.site_mut().nodes.insert(node.id, node);
        Ok(())
    }

    pub(super) async fn invite(&mut self, Invite { id, secondary }: Invite) -> Outcome {
        if let Some(name) = &secondary {
            self.site.named(name)?;
        }
        let made = self.now;
        let invitations = &mut self.site_mut().invitations;
        invitations.retain(|_, earlier| made.seconds - earlier.made.seconds <= TOKEN_LIFE_S);
        invitations.insert(id, Invitation { secondary, made });
        Ok(())
    }

    pub(super) async fn enrol(&mut self, Enrol { id }: Enrol) -> Outcome {
        self.spend(id, None)
    }

    pub(super) fn spend(&mut self, id: InvitationId, secondary: Option<&str>) -> Outcome {
        let now = self.now;
        let fits = |token: &Invitation| {
            token.secondary.as_deref() == secondary && now.seconds - token.made.seconds <= TOKEN_LIFE_S
        };
        self.site_mut().invitations.remove(&id).filter(fits).map(drop).ok_or(CatalogError::BadToken)
    }

    pub(super) async fn create_volume(&mut self, CreateVolume { volume }: CreateVolume) -> Outcome {
        self.site.info().check_new(&volume)?;
        let (id, epoch) = (volume.id, CutId(1));
        let volume = Volume { started: false, reconfigured: BTreeMap::new(), primary: None, ..volume };
        let sessions = BTreeMap::new();
        let state = VolumeState {
            volume,
            sessions,
            epoch,
            changed: epoch,
            pending: None,
            unpruned: None,
            inbound: None,
            stamps: BTreeMap::new(),
            created: self.now,
            audits_asked: 0,
            scrubs_asked: 0,
            scrubs: BTreeMap::new(),
        };
        self.site_mut().volumes.insert(id, Arc::new(state));
        let root = NewInode::new(Kind::Directory, 0o755);
        let root = self.new_inode(id, root, Gfid::ROOT)?;
        self.put_row(&(id, Gfid::ROOT, Part::Inode), &root).await
    }

    pub(super) async fn start_volume(&mut self, StartVolume { name }: StartVolume) -> Outcome {
        let id = self.site.named(&name)?.volume.id;
        let was_started = std::mem::replace(&mut self.volume_mut(id)?.volume.started, true);
        if was_started { Err(CatalogError::AlreadyStarted { name }) } else { Ok(()) }
    }

    pub(super) async fn set_options(&mut self, SetOptions { name, pairs }: SetOptions) -> Outcome {
        let id = self.site.named(&name)?.volume.id;
        // Only what this command sets has a value here.
        let mut given = shardvol_wire::options::Options::default();
        for (key, value) in pairs {
            let key = given.set(&key, &value)?;
            self.volume_mut(id)?.volume.reconfigured.insert(key.to_owned(), value.trim().to_owned());
        }
        let volume = &self.site.volume(id)?.volume;
        volume.options().multi_write.check(volume.replica)?;
        if given.owner_uid.or(given.owner_gid).is_some() {
            if self.site.volume(id)?.inbound.is_some() {
                return Err(FsError::ReadOnly.into());
            }
            let root = self.change_inode(id, Gfid::ROOT, |root| {
                root.uid = given.owner_uid.unwrap_or(root.uid);
                root.gid = given.owner_gid.unwrap_or(root.gid);
            });
            root.await?;
        }
        Ok(())
    }

    pub(super) async fn attach(&mut self, Attach { client, volume: name }: Attach) -> Outcome<Volume> {
        let volume = self.site.named(&name)?.volume.clone();
        if !volume.started {
            return Err(CatalogError::NotStarted { name });
        }
        self.site_mut().clients.insert(client, volume.id);
        Ok(volume)
    }

    pub(super) async fn detach(&mut self, Detach { client }: Detach) -> Outcome {
        let Some(volume) = self.site_mut().clients.remove(&client) else { return Ok(()) };
        for ((_, gfid), writer) in self.store.scan(WRITERS.under(&volume), usize::MAX).await? {
            if writer.client == client {
                self.give_up(Leased { volume, gfid, lease: writer.lease }).await?;
            }
        }
        self.free_locks(volume, client).await
    }
}
